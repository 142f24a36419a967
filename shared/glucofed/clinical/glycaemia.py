"""The consensus figures of a sensor's record (Battelino et al. 2019 and 2023), weighted by time."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from glucofed.config.settings import Settings
from glucofed.evaluation.events import EVENT_S, events
from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL, VERY_HIGH_MG_DL, VERY_LOW_MG_DL
from glucofed.records.spacing import time_weighted_mean, time_weights_s, worn_s
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Mask

TIGHT_HIGH_MG_DL = 140
# An extended low lasts more than two hours. `events` forgives a clock that is a minute short.
EXTENDED_LOW_S = 2 * HOUR_S + 2 * MINUTE_S
MIN_DAYS, MIN_WEAR_PERCENT = 14, 70
MAX_CV_PERCENT = 36
NIGHT_ENDS_S = 6 * HOUR_S
GRI_WEIGHTS = {
    "time_very_low_percent": 3.0,
    "time_low_percent": 2.4,
    "time_very_high_percent": 1.6,
    "time_high_percent": 0.8,
}
PERCENTILES = (5, 25, 50, 75, 95)
PROFILE_STEP_MIN, PROFILE_REACH_MIN = 15, 30


class Target(NamedTuple):
    """For adults with type 1 diabetes, outside pregnancy and frailty."""

    figure: str
    limit_percent: int
    is_least: bool = False


TARGETS = (
    Target("time_very_high_percent", 5),
    Target("time_above_range_percent", 25),
    Target("time_in_range_percent", 70, is_least=True),
    Target("time_below_range_percent", 4),
    Target("time_very_low_percent", 1),
)


class Events(Settings):
    """The events beyond one glucose limit. An event counts as at night if it begins between 00:00 and 06:00."""

    count: int
    at_night: int
    per_week: float | None
    mean_min: float | None
    longest_min: float | None


class ProfilePoint(Settings):
    """`PERCENTILES` of the readings around a time of day, or None where there are none."""

    minute_of_day: int
    percentiles_mg_dl: list[float] | None


class GlucoseSummary(Settings):
    start: datetime
    end: datetime
    days: float
    readings: int
    wear_percent: float
    thin_data: str | None
    mean_mg_dl: float
    sd_mg_dl: float
    cv_percent: float
    gmi_percent: float
    hba1c_percent: float
    gri: float
    time_very_low_percent: float
    time_low_percent: float
    time_in_range_percent: float
    time_in_tight_range_percent: float
    time_high_percent: float
    time_very_high_percent: float
    time_below_range_percent: float
    time_above_range_percent: float
    targets_met: dict[str, bool]


class Glycaemia(GlucoseSummary):
    events: dict[str, Events]
    extended_lows: Events
    profile: list[ProfilePoint]


def glycaemia(timeline: Timeline) -> Glycaemia:
    beyond = beyond_limits(timeline.glucose.value)
    return Glycaemia(
        **dict(glucose_summary(timeline)),
        events={name: _events(timeline, is_beyond) for name, is_beyond in beyond.items()},
        extended_lows=_events(timeline, beyond["low"], EXTENDED_LOW_S),
        profile=_profile(timeline, time_weights_s(timeline.glucose.time_s)),
    )


def glucose_summary(timeline: Timeline) -> GlucoseSummary:
    time_s, glucose = timeline.glucose.time_s, timeline.glucose.value
    weights, mean = time_weights_s(time_s), time_weighted_mean(timeline.glucose)
    sd, shares = float(np.sqrt(np.average((glucose - mean) ** 2, weights=weights))), time_in_ranges(glucose, weights)
    met = {name: shares[name] > limit if least else shares[name] < limit for name, limit, least in TARGETS}
    span_s = float(time_s[-1] - time_s[0])
    days, wear_percent = span_s / DAY_S, 100 * worn_s(time_s) / max(span_s, 1)
    return GlucoseSummary(
        start=timeline.to_datetime(time_s[0]),
        end=timeline.to_datetime(time_s[-1]),
        days=days,
        readings=len(time_s),
        wear_percent=wear_percent,
        thin_data=_thin_data(days, wear_percent),
        mean_mg_dl=mean,
        sd_mg_dl=sd,
        cv_percent=100 * sd / mean,
        gmi_percent=3.31 + 0.02392 * mean,
        hba1c_percent=(mean + 46.7) / 28.7,
        gri=min(100, sum(weight * shares[name] for name, weight in GRI_WEIGHTS.items())),
        **shares,
        targets_met=met | {"cv_percent": 100 * sd / mean <= MAX_CV_PERCENT},
    )


def time_in_ranges(glucose_mg_dl: Floats, weights_s: Floats) -> dict[str, float]:
    """The report, Table 1 and the weekly review all take them from here."""
    beyond, total_s = beyond_limits(glucose_mg_dl), float(weights_s.sum())

    def percent(of: Mask) -> float:
        return 100 * float(weights_s[of].sum()) / total_s

    very_low, low = percent(beyond["very_low"]), percent(beyond["low"] & ~beyond["very_low"])
    very_high, high = percent(beyond["very_high"]), percent(beyond["high"] & ~beyond["very_high"])
    return {
        "time_very_low_percent": very_low,
        "time_low_percent": low,
        "time_in_range_percent": percent(~beyond["low"] & ~beyond["high"]),
        "time_in_tight_range_percent": percent(~beyond["low"] & (np.round(glucose_mg_dl) <= TIGHT_HIGH_MG_DL)),
        "time_high_percent": high,
        "time_very_high_percent": very_high,
        "time_below_range_percent": very_low + low,
        "time_above_range_percent": very_high + high,
    }


def beyond_limits(glucose_mg_dl: Floats) -> dict[str, Mask]:
    """Rounding to whole mg/dL keeps 10.0 mmol/L in range and 13.9 below very high, as in the consensus."""
    whole = np.round(glucose_mg_dl)
    return {
        "very_low": whole < VERY_LOW_MG_DL,
        "low": whole < LOW_MG_DL,
        "high": whole > HIGH_MG_DL,
        "very_high": whole > VERY_HIGH_MG_DL,
    }


def show_wear(wear_percent: float) -> str:
    """Rounded down, so that wear under `MIN_WEAR_PERCENT` never reads as enough."""
    return f"{int(wear_percent)}%"


def _thin_data(days: float, wear_percent: float) -> str | None:
    # Two weeks of readings span one interval less than 14 days.
    if round(days, 1) >= MIN_DAYS and wear_percent >= MIN_WEAR_PERCENT:
        return None
    return (
        f"These figures need {MIN_DAYS} days at {MIN_WEAR_PERCENT}% wear to be representative, but are based on "
        f"{days:.1f} days at {show_wear(wear_percent)}."
    )


def _events(timeline: Timeline, is_beyond: Mask, lasting_s: int = EVENT_S) -> Events:
    onsets_s, recoveries_s = events(timeline.glucose.time_s, is_beyond, lasting_s)
    lasted_min, weeks = (recoveries_s - onsets_s) / MINUTE_S, worn_s(timeline.glucose.time_s) / (7 * DAY_S)
    return Events(
        count=len(onsets_s),
        at_night=int((timeline.local_s(onsets_s) % DAY_S < NIGHT_ENDS_S).sum()),
        per_week=len(onsets_s) / weeks if weeks else None,
        mean_min=lasted_min.mean() if len(onsets_s) else None,
        longest_min=lasted_min.max() if len(onsets_s) else None,
    )


def _profile(timeline: Timeline, weights_s: Floats) -> list[ProfilePoint]:
    """The ambulatory glucose profile: all days laid over one."""
    of_day_s, points = timeline.local_s(timeline.glucose.time_s) % DAY_S, []
    for minute in range(0, DAY_S // MINUTE_S, PROFILE_STEP_MIN):
        apart_s = (of_day_s - minute * MINUTE_S + DAY_S // 2) % DAY_S - DAY_S // 2
        near, found = np.abs(apart_s) <= PROFILE_REACH_MIN * MINUTE_S, None
        if near.any():
            values = timeline.glucose.value[near]
            found = np.percentile(values, PERCENTILES, weights=weights_s[near], method="inverted_cdf").tolist()
        points.append(ProfilePoint(minute_of_day=minute, percentiles_mg_dl=found))
    return points
