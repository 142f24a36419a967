"""Finds glucose that was interpolated before glucofed read it. Such a value leaks the next reading."""

import numpy as np

from glucofed.utils.arrays import Floats, Ints, Mask

# Enough for values that were rounded to two decimals after being filled in.
STRAIGHT_WITHIN_MG_DL = 0.021
PERIODS = range(2, 16)
MIN_STRETCHES = 16
MIN_DISTINCT_SLOPES = 10
MIN_SHARE_ON_PERIOD = 0.8
# These two apply to a format that is known to be resampled.
MIN_STRETCHES_IF_RESAMPLED = 4
MIN_FILLED_GAP_STEPS = 7


def interpolated(time_s: Ints, glucose_mg_dl: Floats, resampled: bool) -> Mask:
    """Of readings in time order, those that cannot be told from a straight line drawn between two others.

    Real readings fall in line by chance too, so it takes a record, or hours of one, that bends only at every second,
    third or later reading. Less is enough in a format that is known to be resampled.
    """
    straight = np.zeros(len(time_s), bool)
    changes = np.diff(glucose_mg_dl)
    straight[1:-1] = (np.abs(np.diff(changes)) < STRAIGHT_WITHIN_MG_DL) & (np.diff(time_s, 2) == 0)
    bends = np.flatnonzero(~straight)
    steps, slopes = np.diff(bends), changes[bends[:-1]].round(1)
    filled = np.zeros(len(steps), bool)
    for period in PERIODS:
        on_period = steps % period == 0
        if on_period.sum() >= MIN_SHARE_ON_PERIOD * len(steps) and _is_varied(slopes[on_period]):
            filled[:] = True
        edges = np.flatnonzero(np.diff(on_period, prepend=False, append=False)).reshape(-1, 2)
        for start, end in edges[edges[:, 1] - edges[:, 0] >= MIN_STRETCHES_IF_RESAMPLED]:
            filled[start:end] |= (resampled and period > 2) or _is_varied(slopes[start:end])
    if resampled:
        filled |= (steps >= MIN_FILLED_GAP_STEPS) & (slopes != 0)
    return (straight & np.append(np.repeat(filled, steps), False)) | (resampled & _is_blend(glucose_mg_dl))


def _is_varied(slopes: Floats) -> bool:
    return len(slopes) >= MIN_STRETCHES and len(np.unique(slopes)) >= MIN_DISTINCT_SLOPES


def _is_blend(glucose_mg_dl: Floats) -> Mask:
    """If a sensor gives whole numbers, a fractional value must have been computed from several readings."""
    fractional = np.abs(glucose_mg_dl - glucose_mg_dl.round()) > 1e-6
    return fractional & (fractional.mean() < 0.75)
