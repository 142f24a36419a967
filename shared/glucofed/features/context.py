"""Inputs from the last days and weeks, which let one global model adapt its forecasts to each patient."""

from itertools import pairwise

import numpy as np

from glucofed.features.recent import GLUCOSE_SPREAD_MG_DL
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

SPANS_S = (6 * HOUR_S, DAY_S, 7 * DAY_S)
USUAL_AHEAD_MIN = np.arange(0, 181, 30)
SLOT_S = 15 * MINUTE_S
SLOTS_PER_DAY = DAY_S // SLOT_S
DAILY_FORGETTING = 0.93
# The usual level is shrunk towards the current reading, which has the weight of this many days.
PRIOR_DAYS = 2.0


def level_and_spread(timeline: Timeline, origin_s: Ints) -> Floats:
    """Over each span, how far the mean lies from the current reading, and the standard deviation."""
    glucose = timeline.glucose.since(int(origin_s.min()) - SPANS_S[-1])
    squares = Series(glucose.time_s, glucose.value**2)
    edges_s = origin_s - np.array([0, *SPANS_S])[:, None]
    count, total, total_square = (
        (until[:1] - until[1:]).T
        for until in (glucose.count_until(edges_s), glucose.total_until(edges_s), squares.total_until(edges_s))
    )
    mean = total / count
    spread = np.sqrt(np.maximum(total_square / count - mean**2, 0))
    return np.column_stack([mean - glucose.held_at(origin_s)[:, None], spread]) / GLUCOSE_SPREAD_MG_DL


def usual_path(timeline: Timeline, origin_s: Ints) -> Floats:
    """The usual glucose on earlier days at the coming times of day, relative to the current reading."""
    glucose = timeline.glucose
    # Slot 0 starts a day before the first reading, so that every look-up a day back falls inside the table.
    start_s = (glucose.time_s[0] // DAY_S - 1) * DAY_S
    slot = (glucose.time_s - start_s) // SLOT_S
    size = (slot[-1] // SLOTS_PER_DAY + 2) * SLOTS_PER_DAY
    count = np.bincount(slot, minlength=size)
    total, days = _over_earlier_days(np.bincount(slot, glucose.value, size) / np.maximum(count, 1), count > 0)
    yesterday = (origin_s[:, None] + USUAL_AHEAD_MIN * MINUTE_S - DAY_S - start_s) // SLOT_S
    now = glucose.held_at(origin_s)[:, None]
    return (total[yesterday] - now * days[yesterday]) / (days[yesterday] + PRIOR_DAYS) / GLUCOSE_SPREAD_MG_DL


def _over_earlier_days(*by_slot: Floats | Mask) -> Floats:
    """Average each slot with its two neighbours, and add the same slots of earlier days with decaying weights."""
    by_day = np.stack([np.convolve(own, np.full(3, 1 / 3), "same").reshape(-1, SLOTS_PER_DAY) for own in by_slot], 1)
    for before, day in pairwise(by_day):
        day += DAILY_FORGETTING * before
    return by_day.swapaxes(0, 1).reshape(len(by_slot), -1)
