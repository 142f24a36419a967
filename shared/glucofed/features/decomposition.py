"""The inputs of Biswas 2024: 15 hours of glucose, filtered and taken apart.

The thesis filters and scales whole records. Here every step works within one window, which ends at the origin.
"""

from typing import NamedTuple

import numpy as np

from glucofed.features.recent import TYPICAL_GLUCOSE_MG_DL, around_present, glucose_at_ages
from glucofed.features.windows import STEP_MIN
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Floats, Ints

# The thesis's m, q and w.
LONG_STEPS, LOOKBACK_STEPS, SEASON_STEPS = 180, 60, 10
# The thesis gives no values for these three.
NEWEST_WEIGHT, TREND_STEPS, DISPERSION_SMOOTHING_STEPS = 0.7, 12, 5


class Components(NamedTuple):
    """In mg/dL. Each is windows x steps, oldest first."""

    filtered: Floats
    trend: Floats
    seasonal: Floats
    dispersion: Floats


def _trailing(weights_by_age: Floats) -> Floats:
    """A matrix that gives each step the weighted mean of itself and the steps before."""
    age = np.arange(LONG_STEPS) - np.arange(LONG_STEPS)[:, None]
    weights = np.where(age >= 0, weights_by_age[age], 0)
    return (weights / weights.sum(axis=0)).astype(np.float32) * (weights > 1e-9)


_AGES = np.arange(LONG_STEPS)
_LOW_PASS = _trailing((1 - NEWEST_WEIGHT) ** _AGES)
_MOVING_MEAN = _trailing(1.0 * (_AGES < TREND_STEPS))
_GAUSSIAN = _trailing(np.exp(-((_AGES / DISPERSION_SMOOTHING_STEPS) ** 2) / 2))


def long_history(timeline: Timeline, origin_s: Ints) -> Floats:
    """Straight lines bridge any gap before the last two hours."""
    return glucose_at_ages(timeline, origin_s, STEP_MIN * _AGES[::-1])


def filtered_history(timeline: Timeline, origin_s: Ints) -> Floats:
    history = long_history(timeline, origin_s)
    return around_reading(history @ _LOW_PASS, history)


def around_reading(filtered_mg_dl: Floats, history_mg_dl: Floats) -> Floats:
    """Express glucose relative to the last real reading. It is scaled down, since hours of history vary widely."""
    return around_present(np.column_stack([filtered_mg_dl, history_mg_dl[:, -1]]))[:, :-1] / 3


def decompose(history_mg_dl: Floats) -> Components:
    filtered = history_mg_dl @ _LOW_PASS
    trend = filtered @ _MOVING_MEAN
    spread = filtered.reshape(len(filtered), -1, SEASON_STEPS).std(axis=2)
    peaks = np.maximum(spread - spread.max(axis=1, keepdims=True) / 2, 0).repeat(SEASON_STEPS, axis=1)
    level = filtered.mean(axis=1, keepdims=True) / TYPICAL_GLUCOSE_MG_DL
    return Components(filtered, trend, filtered - trend, level * peaks @ _GAUSSIAN)
