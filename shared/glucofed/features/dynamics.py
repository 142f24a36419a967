"""How one person's glucose has been behaving: its swings, its momentum, and its pull back to the mean."""

import numpy as np

from glucofed.features.recent import GLUCOSE_SPREAD_MG_DL, TYPICAL_GLUCOSE_MG_DL
from glucofed.records.channels import LOW_MG_DL
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints

LEVEL_SPANS_S = np.array([2 * HOUR_S, 12 * HOUR_S, 3 * DAY_S, 28 * DAY_S])
SWING_SPANS_S = np.array([3 * HOUR_S, DAY_S, 7 * DAY_S])
SLOPE_SPANS_S = np.array([2 * DAY_S, 14 * DAY_S])
LAGS_MIN = (15, 30, 45, 60, 75)
# Estimates are shrunk towards typical values, which have the weight of this many readings.
SWING_PRIOR_READINGS, SLOPE_PRIOR_READINGS = 2, 12


def levels_and_lows(timeline: Timeline, origin_s: Ints) -> Floats:
    """Over each span, how far the mean lies from the current reading, and the share of low readings."""
    glucose = timeline.glucose.since(int(origin_s.min() - LEVEL_SPANS_S[-1]))
    mean = _Spans(glucose.time_s, np.ones(len(glucose)), origin_s, LEVEL_SPANS_S, prior_readings=0).mean
    distance = (mean(glucose.value) - glucose.held_at(origin_s)[:, None]) / GLUCOSE_SPREAD_MG_DL
    return np.column_stack([distance, 3 * np.sqrt(mean(1.0 * (glucose.value < LOW_MG_DL)))])


def swings_and_slopes(timeline: Timeline, origin_s: Ints) -> Floats:
    """The sizes of recent changes, and three regression slopes that a personal linear model would have found.

    The constants are round values of each quantity in public cohorts, and bring every input near zero.
    """
    glucose = timeline.glucose.since(int(origin_s.min() - SLOPE_SPANS_S[-1]) - 3 * HOUR_S)
    time_s, now = glucose.time_s, glucose.value
    ago = {lag: np.interp(time_s - lag * MINUTE_S, time_s, now) for lag in LAGS_MIN}
    unbroken = time_s - time_s[np.maximum(glucose.count_until(time_s - 90 * MINUTE_S) - 1, 0)] <= 120 * MINUTE_S

    mean = _Spans(time_s, 1.0 * unbroken, origin_s, SWING_SPANS_S, SWING_PRIOR_READINGS).mean
    changes = ((now - ago[30], 18), (now - 2 * ago[15] + ago[30], 10))
    swings = [2 * np.log(mean(np.abs(change), typical) / typical + 0.05) for change, typical in changes]

    mean = _Spans(time_s, 1.0 * unbroken, origin_s, SLOPE_SPANS_S, SLOPE_PRIOR_READINGS).mean
    trends = {lag: ago[lag] - ago[lag + 15] for lag in (30, 60)}
    momentum = [
        mean((now - ago[lag]) * trends[lag], typical) / mean(trends[lag] ** 2, 200)
        for lag, typical in ((30, 100), (60, 50))
    ]
    level, change = ago[60] - TYPICAL_GLUCOSE_MG_DL, now - ago[60]
    pull = (mean(change * level, -600) - mean(level) * mean(change)) / (mean(level**2, 2500) - mean(level) ** 2)
    return np.column_stack([*swings, 3 * (momentum[0] - 0.5), 2 * momentum[1], 6 * (pull + 0.3)])


class _Spans:
    """Weighted means over the readings in spans that end at each origin: origins x spans."""

    def __init__(self, time_s: Ints, weights: Floats, origin_s: Ints, spans_s: Ints, prior_readings: int) -> None:
        self._end = np.searchsorted(time_s, origin_s, side="right")[:, None]
        self._start = np.searchsorted(time_s, origin_s - spans_s[:, None], side="right").T
        self._weights, self._prior_readings = weights, prior_readings
        self._count = self._total(weights) + prior_readings

    def mean(self, values: Floats, typical: float = 0.0) -> Floats:
        return (self._total(values * self._weights) + self._prior_readings * typical) / self._count

    def _total(self, values: Floats) -> Floats:
        running = np.concatenate([[0.0], np.cumsum(values)])
        return running[self._end] - running[self._start]
