"""The hour that a clock repeats in autumn, and the one that it skips in spring."""

import numpy as np
import pandas as pd

from glucofed.records.spacing import interval_s, is_newest_first
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

# The weeks, by month and first day, on whose Sunday clocks change in Europe, North America, Australia or New Zealand.
CLOCKS_GO_BACK = ((10, 25), (11, 1), (4, 1))
CLOCKS_GO_FORWARD = ((3, 8), (3, 25), (4, 1), (9, 24), (10, 1))
MAX_PAIRS_TO_UNTANGLE = 12


def second_pass(wall_s: Ints, values: Floats, repeated: Mask) -> Mask:
    """Mark the records from the second pass of a `repeated` hour, given one channel's records in file order."""
    later = np.zeros(len(wall_s), bool)
    order = np.arange(len(wall_s))[:: -1 if is_newest_first(wall_s) else 1]
    wall_s, values, rows = wall_s[order], values[order], np.flatnonzero(repeated[order])
    for night in np.split(rows, np.flatnonzero(np.abs(np.diff(wall_s[rows])) > 2 * HOUR_S) + 1):
        went_back = np.diff(wall_s[night]) < 0
        if went_back.any():
            later[order[night[1:]]] = np.cumsum(went_back) % 2 == 1
        elif len(night) > 1:
            later[order[night]] = _untangle(wall_s, values, night)
    return later


def doubled_hour(wall_s: Ints) -> Mask:
    """With no known zone, mark readings in an hour that has twice the usual number on a night when clocks go back."""
    hours, of_reading, counts = np.unique(wall_s // HOUR_S, return_inverse=True, return_counts=True)
    beside = pd.Series(counts, hours).reindex(np.concatenate([hours - 1, hours + 1]), fill_value=0).to_numpy()
    usual = np.maximum(beside.reshape(2, -1).max(axis=0), HOUR_S / interval_s(wall_s))
    return ((counts >= 1.7 * usual) & _is_changeover_night(hours, CLOCKS_GO_BACK))[of_reading]


def after_skipped_hour(wall_s: Ints) -> Mask:
    """With no known zone, mark the sorted readings that follow a one-hour gap on a night when clocks go forward."""
    next_hour, steps_s = wall_s[:-1] // HOUR_S + 1, np.diff(wall_s)
    skips = (wall_s[1:] // HOUR_S > next_hour) & (steps_s <= HOUR_S + interval_s(wall_s) + 5 * MINUTE_S)
    skips[skips] = _is_changeover_night(next_hour[skips], CLOCKS_GO_FORWARD)
    return np.concatenate([[False], skips])


def _is_changeover_night(hours: Ints, weeks: tuple[tuple[int, int], ...]) -> Mask:
    moments = pd.DatetimeIndex((hours * HOUR_S).astype("datetime64[s]"))
    months, days = moments.month, moments.day
    in_week = np.any([(months == month) & (days >= day) & (days < day + 7) for month, day in weeks], axis=0)
    return in_week & (moments.day_of_week == 6) & (moments.hour <= 3)


def _untangle(wall_s: Ints, values: Floats, night: Ints) -> Mask:
    """A file sorted by its stamps shows the two passes as pairs of readings."""
    steps_s = np.diff(wall_s[night])
    follows = np.concatenate([[False], steps_s < interval_s(wall_s) / 2])
    if (np.diff(values[night])[follows[1:]] == 0).all():
        return np.zeros(len(night), bool)  # Copies of one pass.
    pairs = len(night) // 2
    if follows.tolist() != [False, True] * pairs or pairs > MAX_PAIRS_TO_UNTANGLE or not steps_s[::2].any():
        return follows
    # A few seconds' drift decided the order within each pair, so the smoothest course of glucose is taken.
    swapped = (np.arange(2**pairs)[:, None] >> np.arange(pairs)) & 1
    before, after = values[max(night[0] - 2, 0) : night[0]], values[night[-1] + 1 : night[-1] + 3]
    passes = (values[night[2 * np.arange(pairs) + side]] for side in (swapped, 1 - swapped))
    courses = np.hstack([np.tile(before, (2**pairs, 1)), *passes, np.tile(after, (2**pairs, 1))])
    best = swapped[(np.diff(courses, 2) ** 2).sum(axis=1).argmin()]
    return np.column_stack([best, 1 - best]).ravel() == 1
