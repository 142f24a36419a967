"""Finds glucose that was interpolated before glucofed read it. Such a value leaks the next reading."""

import numpy as np

from glucofed.records.units import MG_DL_PER_MMOL_L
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
# A sensor's readings change by whole mg/dL, or by tenths of a mmol/L.
SENSOR_STEPS_MG_DL = (1, MG_DL_PER_MMOL_L / 10)
# With this many ramps, over this share of its values, a record is straight lines between a few readings.
MIN_RAMPS, MIN_SHARE_IN_RAMPS = 3, 0.25


def interpolated(time_s: Ints, glucose_mg_dl: Floats, resampled: bool) -> Mask:
    """Of readings in time order, those that cannot be told from a straight line drawn between two others.

    Real readings fall in line by chance too, so it takes a record, or hours of one, that bends only at every second,
    third or later reading, or a line at a slope that no sensor gives. Less is enough in a format that is known
    to be resampled.
    """
    ramps = _ramps(time_s, glucose_mg_dl)
    straight, changes = _is_straight(time_s, glucose_mg_dl, STRAIGHT_WITHIN_MG_DL), np.diff(glucose_mg_dl)
    bends = np.flatnonzero(~straight)
    steps, slopes = np.diff(bends), changes[bends[:-1]].round(1)
    filled = np.zeros(len(steps), bool)
    lengths = np.arange(steps.max(initial=0) + 1)
    for period in PERIODS:
        if (on_period := (lengths % period == 0)[steps]).sum() < MIN_STRETCHES_IF_RESAMPLED:
            continue
        if on_period.sum() >= MIN_SHARE_ON_PERIOD * len(steps) and _is_varied(slopes[on_period]):
            filled[:] = True
        edges = np.flatnonzero(np.diff(on_period, prepend=False, append=False)).reshape(-1, 2)
        for start, end in edges[edges[:, 1] - edges[:, 0] >= MIN_STRETCHES_IF_RESAMPLED]:
            filled[start:end] |= (resampled and period > 2) or _is_varied(slopes[start:end])
    if resampled:
        filled |= (steps >= MIN_FILLED_GAP_STEPS) & (slopes != 0)
    return ramps | (straight & np.append(np.repeat(filled, steps), False)) | (resampled and _is_blend(glucose_mg_dl))


def _is_straight(time_s: Ints, glucose_mg_dl: Floats, within_mg_dl: float) -> Mask:
    straight = np.zeros(len(time_s), bool)
    straight[1:-1] = (np.abs(np.diff(glucose_mg_dl, 2)) < within_mg_dl) & (np.diff(time_s, 2) == 0)
    return straight


def _ramps(time_s: Ints, glucose_mg_dl: Floats) -> Mask:
    """The values inside straight lines at a slope that no sensor can give."""
    if (rounding := _rounding_mg_dl(glucose_mg_dl)) is None:
        return np.zeros(len(time_s), bool)
    straight = _is_straight(time_s, glucose_mg_dl, 2.1 * rounding)
    bends = np.flatnonzero(~straight)
    steps, rises = np.diff(bends), np.diff(glucose_mg_dl[bends])
    # A line that was drawn between two readings has a corner at its end, and a smooth curve has none.
    corners = np.abs(np.diff(glucose_mg_dl, 2, prepend=np.nan, append=np.nan))[bends]
    is_ramp = (steps >= MIN_FILLED_GAP_STEPS) & (np.fmax(corners[:-1], corners[1:]) > 8 * rounding)
    for sensor_step in SENSOR_STEPS_MG_DL:
        slopes = rises / steps / sensor_step
        is_ramp &= np.abs(slopes - slopes.round()) * steps > 0.002 * np.abs(rises) + 2 * rounding
    off_line = np.abs(glucose_mg_dl - np.interp(np.arange(len(time_s)), bends, glucose_mg_dl[bends]))
    if len(steps):
        is_ramp &= np.maximum.reduceat(off_line, bends[:-1]) <= 1.1 * rounding
    if is_ramp.sum() >= MIN_RAMPS and steps[is_ramp].sum() >= MIN_SHARE_IN_RAMPS * len(time_s):
        is_fractional = _is_fractional(glucose_mg_dl)
        return straight | (is_fractional & (is_fractional[bends].mean() < 0.5))
    # A gap that was filled has readings on both sides.
    is_ramp &= np.isfinite(corners[:-1] + corners[1:])
    return straight & np.append(np.repeat(is_ramp, steps), False)


def _rounding_mg_dl(glucose_mg_dl: Floats) -> float | None:
    """The step to which the values were rounded. None if it is a sensor's own, which leaves no ramp to be seen."""
    steps = (
        *SENSOR_STEPS_MG_DL,
        *(unit / 10**digits for digits in (1, 2, 3, 4) for unit in (1, MG_DL_PER_MMOL_L / 10)),
    )
    fits = (step for step in steps if not _is_fractional(glucose_mg_dl / step).any())
    step = next(fits, 1e-5)
    return None if step in SENSOR_STEPS_MG_DL else step


def _is_fractional(values: Floats) -> Mask:
    return np.abs(values - values.round()) > 1e-6


def _is_varied(slopes: Floats) -> bool:
    return len(slopes) >= MIN_STRETCHES and len(np.unique(slopes)) >= MIN_DISTINCT_SLOPES


def _is_blend(glucose_mg_dl: Floats) -> Mask:
    """If a sensor gives whole numbers, a fractional value must have been computed from several readings."""
    fractional = _is_fractional(glucose_mg_dl)
    return fractional & (fractional.mean() < 0.75)
