"""The exploration of Floriš (2022, chapter 3): isolated meals and doses, activity, and daily rhythm.

All of it describes the past. Nothing here is a forecast's input or target.
"""

from dataclasses import dataclass

import numpy as np

from glucofed.config.settings import Settings
from glucofed.features.logs import is_logged
from glucofed.features.windows import STEP_MIN, Windows
from glucofed.records.channels import ACTIVITY, AMOUNTS, Channel
from glucofed.records.spacing import time_weights_s
from glucofed.records.timeline import MAX_GAP_MIN, Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

# How long a meal or a dose keeps affecting glucose.
ACTS_FOR_S = {Channel.CARBS: 2 * HOUR_S, Channel.BOLUS: 4 * HOUR_S}
# The thesis works on a grid of this step, so entries as close as this are one meal or dose.
SLOT_S = 15 * MINUTE_S
FOLLOWED_MIN = np.arange(0, 61, STEP_MIN)
ACTIVITY_SPANS_H = (1, 3)
MIN_ACTIVITY_S = 3 * DAY_S
MIN_RHYTHM_DAYS = 5


class Response(Settings):
    """The mean change in glucose `after_min` after those events that no other meal or dose had yet followed."""

    after_min: int
    events: int
    mean_amount: float | None
    mean_change_mg_dl: float | None
    sd_mg_dl: float | None


class Correlation(Settings):
    """Pearson's r between glucose and the activity of the hours before it."""

    channel: Channel
    over_h: int
    r: float
    days: float


class Rhythm(Settings):
    """Amplitudes of the waves of a day and of half a day, and the median of those at all other periods down to 6 h."""

    daily_mg_dl: float
    half_daily_mg_dl: float
    background_mg_dl: float


class Exploration(Settings):
    """Without both logs, no meal or dose is known to be isolated, so `meals` and `doses` are empty."""

    meals: list[Response]
    doses: list[Response]
    activity: list[Correlation]
    rhythm: Rhythm | None


@dataclass(frozen=True)
class Isolated:
    """`change_mg_dl` is events x `FOLLOWED_MIN`, with NaN from the next meal or dose on."""

    amount: Floats
    change_mg_dl: Floats


def explore(timeline: Timeline) -> Exploration:
    has_logs = all(len(timeline[channel]) for channel in ACTS_FOR_S)
    meals, doses = (_responses(isolated(timeline, channel)) if has_logs else [] for channel in ACTS_FOR_S)
    activity = [_correlation(timeline, channel, hours) for channel in sorted(ACTIVITY) for hours in ACTIVITY_SPANS_H]
    return Exploration(meals=meals, doses=doses, activity=list(filter(None, activity)), rhythm=_rhythm(timeline))


def isolated(timeline: Timeline, channel: Channel) -> Isolated:
    """Meals or doses that came while no other was acting, both logs were kept and the sensor was worn."""
    (other,) = (timeline[each] for each in ACTS_FOR_S if each != channel)
    own, glucose = timeline[channel], timeline.glucose
    at_s = own.time_s[is_logged(other, own.time_s) > 0]
    for each, acts_for_s in ACTS_FOR_S.items():
        at_s = at_s[timeline[each].count_until(at_s - 1) == timeline[each].count_until(at_s - acts_for_s - 1)]
    at_s = at_s[_is_worn(timeline, at_s)]
    next_s = np.minimum(_first_from(own, at_s + SLOT_S), _first_from(other, at_s))
    followed_s = at_s[:, None] + FOLLOWED_MIN * MINUTE_S
    course = np.interp(followed_s, glucose.time_s, glucose.value)
    amount = own.total_until(at_s + SLOT_S - 1) - own.total_until(at_s - 1)
    return Isolated(amount, np.where(followed_s <= next_s[:, None], course - course[:, :1], np.nan))


def spectrum(timeline: Timeline) -> tuple[Floats, Floats] | None:
    """Cycles a day and their amplitudes in mg/dL, on a grid of whole days. A gap counts as the mean."""
    slot = timeline.local_s(timeline.glucose.time_s) // SLOT_S
    slot, per_day = slot - slot.min(), DAY_S // SLOT_S
    days = slot.max() // per_day + 1
    count = np.bincount(slot, minlength=days * per_day)
    if (is_read := count > 0).sum() < MIN_RHYTHM_DAYS * per_day:
        return None
    level = np.bincount(slot, timeline.glucose.value, len(count)) / np.maximum(count, 1)
    amplitude = 2 * np.abs(np.fft.rfft(is_read * (level - level[is_read].mean()))) / is_read.sum()
    return np.arange(len(amplitude)) / days, amplitude


def _is_worn(timeline: Timeline, at_s: Ints) -> Mask:
    """Whether readings are unbroken from just before each moment until the end of its follow-up."""
    glucose = timeline.glucose
    before_s = glucose.time_s[np.maximum(glucose.count_until(at_s) - 1, 0)]
    span_s = int(FOLLOWED_MIN[-1] + MAX_GAP_MIN) * MINUTE_S
    is_near = (before_s <= at_s) & (at_s - before_s <= MAX_GAP_MIN * MINUTE_S)
    return is_near & Windows(timeline, before_s).is_recorded_for(span_s)


def _first_from(log: Series, time_s: Ints) -> Floats:
    return np.append(log.time_s, np.inf)[np.searchsorted(log.time_s, time_s)]


def _responses(events: Isolated) -> list[Response]:
    responses = []
    for after_min in (30, 60):
        change = events.change_mg_dl[:, after_min // STEP_MIN]
        count = int((alone := np.isfinite(change)).sum())
        responses.append(
            Response(
                after_min=after_min,
                events=count,
                mean_amount=events.amount[alone].mean() if count else None,
                mean_change_mg_dl=change[alone].mean() if count else None,
                sd_mg_dl=change[alone].std(ddof=1) if count > 1 else None,
            )
        )
    return responses


def _correlation(timeline: Timeline, channel: Channel, hours: int) -> Correlation | None:
    """Amounts are summed and heart rate is averaged. Hours in which the tracker recorded nothing are left out."""
    log, time_s = timeline[channel], timeline.glucose.time_s
    edges_s = np.array([time_s - hours * HOUR_S, time_s])
    count, total = (np.diff(until, axis=0)[0] for until in (log.count_until(edges_s), log.total_until(edges_s)))
    tracked = count > 0
    weights_s = time_weights_s(time_s)[tracked]
    if weights_s.sum() < MIN_ACTIVITY_S:
        return None
    pair = np.array([timeline.glucose.value, total if channel in AMOUNTS else total / np.maximum(count, 1)])[:, tracked]
    if np.ptp(pair, axis=1).min() < 1e-6:
        return None
    (first, shared), (_, second) = np.cov(pair, aweights=weights_s)
    return Correlation(channel=channel, over_h=hours, r=shared / np.sqrt(first * second), days=weights_s.sum() / DAY_S)


def _rhythm(timeline: Timeline) -> Rhythm | None:
    if (found := spectrum(timeline)) is None:
        return None
    cycles, amplitude = found
    daily, half_daily = amplitude[np.isin(cycles, (1, 2))]
    others = amplitude[(cycles < 4) & (cycles % 1 != 0)]
    return Rhythm(daily_mg_dl=daily, half_daily_mg_dl=half_daily, background_mg_dl=np.median(others))
