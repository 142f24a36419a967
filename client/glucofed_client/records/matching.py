"""One dose or reading may reach the site by two ways, at slightly different times. It then counts once."""

import numpy as np

from glucofed.records.channels import ACTIVITY, AMOUNTS, Channel
from glucofed.records.merging.activity import TRACKED_WITHIN_S
from glucofed.records.merging.logs import NEIGHBOURS, SAME_ENTRY_WITHIN_S
from glucofed.records.spacing import interval_s, nearest
from glucofed.records.timeline import Period, Series
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

NO_COPY = -1
READINGS_FOR_INTERVAL = 200
# What rounding can do to an amount, and to glucose that was rounded in mmol/L.
ROUNDING, ROUNDING_MG_DL, ROUNDING_SHARE = 0.011, 1, 0.01


def are_equal(channel: Channel, one: Floats | float, other: Floats | float) -> Mask:
    if channel in (Channel.GLUCOSE, Channel.FINGERSTICK):
        return np.abs(one - other) <= np.maximum(ROUNDING_MG_DL, ROUNDING_SHARE * other)
    return np.abs(one - other) <= (ROUNDING if channel in AMOUNTS else ROUNDING_SHARE * other)


def originals(
    channel: Channel, known: Series, period: Period, time_s: Ints, value: Floats, second_to_s: Floats | float = np.nan
) -> Ints:
    """For each further record, the position of the known one of which it is a copy, or `NO_COPY`.

    `period` is that of the known records' source. After its end, an equal dose or an unequal reading is a new one.
    """
    if not len(known) or not len(time_s):
        return np.full(len(time_s), NO_COPY)
    if channel in SAME_ENTRY_WITHIN_S:
        return _paired(channel, known, period, time_s, value, second_to_s)
    # Only the last of a long export matter to a new reading.
    first = max(int(known.count_until(time_s.min())) - 1, 0)
    beside = first + nearest(known.time_s[first:], time_s)
    apart_s = np.abs(known.time_s[beside] - time_s)
    if channel is Channel.GLUCOSE:
        is_copy = (time_s <= known.time_s[-1]) | (np.abs(known.value[-1] - value) <= ROUNDING_MG_DL)
        for sensor_s in (known.time_s, time_s) if len(time_s) > 1 else (known.time_s,):
            if is_copy.any():
                is_copy &= apart_s <= interval_s(sensor_s[-READINGS_FOR_INTERVAL:]) / 2
    else:
        is_among = (known.time_s[0] <= time_s) & (time_s <= known.time_s[-1])
        is_copy = is_among & (apart_s <= (TRACKED_WITHIN_S if channel in ACTIVITY else 0))
    return np.where(is_copy, beside, NO_COPY)


def _paired(
    channel: Channel, known: Series, period: Period, time_s: Ints, value: Floats, second_to_s: Floats | float
) -> Ints:
    """Only equal amounts, the closest first, and each known record at most once."""
    beside = (known.count_until(time_s)[:, None] + np.arange(-NEIGHBOURS, NEIGHBOURS)).clip(0, len(known) - 1)
    later_s = known.time_s[beside] - time_s[:, None]
    within_s = np.where((period.start_s <= time_s) & (time_s <= period.end_s), SAME_ENTRY_WITHIN_S[channel], MINUTE_S)
    is_possible = (np.abs(later_s) <= within_s[:, None]) & (later_s != np.reshape(second_to_s, (-1, 1)))
    rows, columns = np.nonzero(is_possible & are_equal(channel, known.value[beside], value[:, None]))
    order = np.argsort(np.abs(later_s[rows, columns]), kind="stable")
    found, taken = np.full(len(time_s), NO_COPY), set[int]()
    for row, position in zip(rows[order].tolist(), beside[rows, columns][order].tolist(), strict=True):
        if found[row] == NO_COPY and position not in taken:
            found[row] = position
            taken.add(position)
    return found


def free_times_s(channel: Channel, known: Series, time_s: Ints) -> Ints:
    """A series has one value at a time, so a second dose or measurement at the very same time goes a second later."""
    while channel in SAME_ENTRY_WITHIN_S and (is_taken := _is_taken(known, time_s)).any():
        time_s = time_s + is_taken
    return time_s


def joined(known: Series, time_s: Ints, value: Floats) -> Series:
    """Where a time is taken, the first value stays."""
    if not len(time_s):
        return known
    time_s, first = np.unique(time_s, return_index=True)
    is_new = ~known.has(time_s)
    at = known.count_until(time_s[is_new])
    if (at == len(known)).all():  # As when new readings follow an export, and several times quicker.
        return Series(np.append(known.time_s, time_s[is_new]), np.append(known.value, value[first][is_new]))
    return Series(np.insert(known.time_s, at, time_s[is_new]), np.insert(known.value, at, value[first][is_new]))


def _is_taken(known: Series, time_s: Ints) -> Mask:
    is_repeat = np.ones(len(time_s), bool)
    is_repeat[np.unique(time_s, return_index=True)[1]] = False
    return is_repeat | known.has(time_s)
