"""Glucose that was interpolated before it reached glucofed. Such a value has seen the next reading."""

import numpy as np

from glucofed.arrays import Floats, Ints, Mask

# Enough for values that were rounded to two decimals after being filled in.
STRAIGHT_WITHIN_MG_DL = 0.021
MAX_FILLED_PER_READING = 14
MIN_DISTINCT_SLOPES = 20
MIN_SHARE_ON_PERIOD = 0.8
MIN_FILLED_GAP_STEPS = 7


def interpolated(time_s: Ints, glucose_mg_dl: Floats, gaps_were_filled: bool) -> Mask:
    """Of readings in time order, those that cannot be told from a straight line drawn between two others.

    Real readings fall in line by chance too, so it takes a record that bends only at every second, third or later
    reading. In a format whose gaps are known to be filled, a long straight stretch is enough.
    """
    straight = np.zeros(len(time_s), bool)
    steps_s, changes = np.diff(time_s), np.diff(glucose_mg_dl)
    straight[1:-1] = (np.abs(np.diff(changes)) < STRAIGHT_WITHIN_MG_DL) & (np.diff(steps_s) == 0)
    bends = np.flatnonzero(~straight)
    stretches = np.diff(bends)
    if len(np.unique(changes[straight[:-1]].round(1))) >= MIN_DISTINCT_SLOPES and any(
        np.mean(stretches % period == 0) >= MIN_SHARE_ON_PERIOD for period in range(2, MAX_FILLED_PER_READING + 2)
    ):
        return straight
    if gaps_were_filled:
        sloping = np.append(changes != 0, False)
        return straight & sloping & np.append(np.repeat(stretches, stretches) >= MIN_FILLED_GAP_STEPS, False)
    return np.zeros(len(time_s), bool)
