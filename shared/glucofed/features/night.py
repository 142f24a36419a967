"""The question of a low tonight: when it is asked, what is known by then, and what counts as such a low."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from glucofed.features.context import SLOT_S, SLOTS_PER_DAY
from glucofed.features.inputs import INPUT_SIGNS, columns, inputs
from glucofed.features.windows import Windows
from glucofed.records.channels import LOW_MG_DL, Channel
from glucofed.records.timeline import MAX_GAP_MIN, Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

NIGHT_S = 7 * HOUR_S
ASKED_FROM_S, ASKED_UNTIL_S = 21 * HOUR_S, 2 * HOUR_S
# Sensors' clocks jitter, so that three 5-minute steps may fall a little short of 15 minutes.
LOW_LASTS_S = 14 * MINUTE_S
# A day of readings spans one interval less than a day.
LEAST_WORN_S = DAY_S - 15 * MINUTE_S

# Basal rates, steps and the flags of logs are left out, since they tell one study from another and little else.
_SHARED = columns(
    *("level", "changes", "time_of_day", "active_boluses", "active_carbs"),
    *("usual_path", "level_and_spread", "levels_and_lows", "swings_and_slopes"),
)
EARLIER_NIGHTS, FORGETTING = 28, (0.5, 0.85, 0.97)
# A usual night stands in where there are few earlier ones: its share of lows, and the logarithm of its fall.
USUAL_LOW_SHARE, USUAL_FALL = 0.2, -0.4
LOWEST_WITHIN_H = (3, 6, 12, 24)
INTAKE_AGES_H, HABIT_DAYS = (0, 1, 3, 6, 24), 14
USUAL_DAILY_INTAKE = {Channel.BOLUS: 20.0, Channel.CARBS: 150.0}
# The way in which each input must move the risk, or 0 if it is free. Insulin never lowers it, and carbs never raise it.
NIGHT_SIGNS = np.concatenate(
    [
        -INPUT_SIGNS[_SHARED],
        np.zeros(3 * len(FORGETTING) + len(LOWEST_WITHIN_H) + 2),
        np.repeat([1, -1], len(INTAKE_AGES_H) - 1),
    ],
    dtype=np.float32,
)


def is_asked(windows: Windows) -> Mask:
    of_day_s = windows.timeline.local_s(windows.origin_s) % DAY_S
    return ((of_day_s >= ASKED_FROM_S) | (of_day_s <= ASKED_UNTIL_S)) & has_a_day(windows)


def has_a_day(windows: Windows) -> Mask:
    glucose = windows.timeline.glucose
    steps_s = np.diff(glucose.time_s, prepend=glucose.time_s[0])
    worn_s = np.cumsum(np.where(steps_s <= MAX_GAP_MIN * MINUTE_S, steps_s, 0))
    return worn_s[glucose.count_until(windows.origin_s) - 1] >= LEAST_WORN_S


def low_follows(windows: Windows) -> Mask:
    """Whether 15 minutes of low glucose lie within the night. That is known only where it `is_recorded_for` so long."""
    glucose = windows.timeline.glucose
    time_s, is_low = glucose.time_s, glucose.value < LOW_MG_DL
    ends = np.flatnonzero(~is_low | (np.diff(time_s, append=np.inf) > MAX_GAP_MIN * MINUTE_S))
    lasts = time_s[ends[np.searchsorted(ends, np.arange(len(time_s)))]] - time_s >= LOW_LASTS_S
    running = np.append(0, np.cumsum(lasts))
    first, last = (glucose.count_until(windows.origin_s + after_s) for after_s in (0, NIGHT_S - LOW_LASTS_S))
    return running[last] > running[first]


def night_inputs(timeline: Timeline, origin_s: Ints) -> Floats:
    """In the order of `NIGHT_SIGNS`. The constants bring each input near zero."""
    start_s = (origin_s.min() // SLOT_S - (EARLIER_NIGHTS + 1) * SLOTS_PER_DAY) * SLOT_S
    glucose, slot = timeline.glucose.after(start_s).until(int(origin_s.max())), (origin_s - start_s) // SLOT_S
    lowest, now = np.full(slot.max() + 1, np.inf), timeline.glucose.held_at(origin_s)
    np.minimum.at(lowest, (glucose.time_s - start_s) // SLOT_S, glucose.value)
    # The origin's own slot may hold later readings.
    spans = (hours * HOUR_S // SLOT_S for hours in LOWEST_WITHIN_H)
    lately = [sliding_window_view(lowest, span)[slot - span].min(axis=1) for span in spans]
    return np.column_stack(
        [
            inputs(timeline, origin_s)[:, _SHARED],
            *_earlier_nights(lowest, slot),
            *(3 * np.log(np.minimum(recent, now) / 100) for recent in lately),
            2.5 * np.log(now / 140),
            *(_against_habit(timeline[channel], usual, origin_s) for channel, usual in USUAL_DAILY_INTAKE.items()),
        ]
    ).astype(np.float32)


def _earlier_nights(lowest: Floats, slot: Ints) -> list[Floats]:
    """Of the same hours on earlier days: how low they went, how often under 70, how far they fell, and their number."""
    nights = sliding_window_view(lowest, NIGHT_S // SLOT_S)
    first = slot[:, None] - SLOTS_PER_DAY * np.arange(1, EARLIER_NIGHTS + 1)
    is_known = (np.isfinite(nights).mean(axis=1) >= 0.5)[first]
    has_start = is_known & np.isfinite(lowest[first])
    bottom = np.where(is_known, nights.min(axis=1)[first], 100)
    fall = np.log(bottom / np.where(has_start, lowest[first], bottom))
    figures = (
        (3 * np.log(bottom / 100), is_known),
        (3 * ((bottom < LOW_MG_DL) - USUAL_LOW_SHARE), is_known),
        (2 * (fall - USUAL_FALL), has_start),
    )
    ages = (forgetting ** np.arange(EARLIER_NIGHTS) for forgetting in FORGETTING)
    means = [(values * counts) @ weights / (counts @ weights + 1) for weights in ages for values, counts in figures]
    return [*means, np.log1p(is_known.sum(axis=1)) / 2 - 1]


def _against_habit(log: Series, usual_daily: float, origin_s: Ints) -> Floats:
    """The habit ends a day ago, so that a further dose can only add to these."""
    until_s, first_s = origin_s - DAY_S, log.time_s[0] if len(log) else np.inf
    habit = log.total_until(until_s) - log.total_until(until_s - HABIT_DAYS * DAY_S)
    daily = (habit + usual_daily) / (np.clip((until_s - first_s) / DAY_S, 0, HABIT_DAYS) + 1) + usual_daily / 4
    totals = [log.total_until(origin_s - age_h * HOUR_S) for age_h in INTAKE_AGES_H]
    return np.column_stack([np.log1p(6 * (newer - older) / daily) for newer, older in pairwise(totals)])
