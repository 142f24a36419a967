"""The spacing of records in time."""

import numpy as np

from glucofed.records.timeline import MAX_GAP_MIN, Series
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints

SENSOR_INTERVALS_S = (MINUTE_S, 15 * MINUTE_S)


def interval_s(time_s: Ints) -> float:
    """The usual time between a sensor's readings."""
    steps_s, (least_s, most_s) = np.diff(np.sort(time_s)), SENSOR_INTERVALS_S
    steps_s = steps_s[steps_s >= least_s - 10]
    return float(np.clip(np.median(steps_s.astype(float)), least_s, most_s) if len(steps_s) else least_s)


def is_sparse(time_s: Floats | Ints) -> bool:
    """Whether values lie as far apart as a meter's. No sensor's do."""
    steps_s = np.diff(np.sort(time_s[np.isfinite(time_s)]))
    steps_s = steps_s[steps_s > 0]
    return len(steps_s) >= 2 and bool(np.median(steps_s) > HOUR_S)


def worn_s(time_s: Ints) -> float:
    """The time outside gaps."""
    steps_s = np.diff(time_s)
    return float(steps_s[steps_s <= MAX_GAP_MIN * MINUTE_S].sum())


def time_weights_s(time_s: Ints) -> Floats:
    """Weight each reading by half the time to each neighbour. A gap counts as one usual interval."""
    steps_s = np.diff(time_s, prepend=-np.inf, append=np.inf)
    steps_s[steps_s > MAX_GAP_MIN * MINUTE_S] = interval_s(time_s)
    return (steps_s[:-1] + steps_s[1:]) / 2


def time_weighted_mean(readings: Series) -> float:
    return float(np.average(readings.value, weights=time_weights_s(readings.time_s)))


def nearest(sorted_s: Ints, wanted_s: Ints) -> Ints:
    """For each wanted time, the position of the closest in `sorted_s`."""
    return np.searchsorted((sorted_s[:-1] + sorted_s[1:]) / 2, wanted_s)


def is_newest_first(time_s: Ints) -> bool:
    return bool(np.sign(np.diff(time_s)).sum() < 0)
