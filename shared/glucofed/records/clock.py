"""Putting the times of several files on one axis."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from glucofed.arrays import Ints, Mask
from glucofed.records.timeline import Series
from glucofed.records.units import HOUR_S


def zone_offsets(utc_s: Ints, zone: ZoneInfo) -> Ints:
    moments = pd.DatetimeIndex(utc_s.astype("datetime64[s]"), tz="UTC")
    return _seconds(moments.tz_convert(zone)) - utc_s


def to_utc(wall_s: Ints, zone: ZoneInfo) -> Ints:
    """UTC for wall-clock times in file order, which tells the two passes of the repeated autumn hour apart."""
    wall = pd.DatetimeIndex(wall_s.astype("datetime64[s]"))
    # A clock that shows the skipped spring hour has not been put forward yet.
    summer, winter = (
        _seconds(wall.tz_localize(zone, np.full(len(wall), dst), pd.Timedelta(hours=1)).tz_convert("UTC"))
        for dst in (True, False)
    )
    first, second = np.minimum(summer, winter), np.maximum(summer, winter)
    return np.where(_second_pass(wall_s, first != second), second, first)


def offset_changes(utc_s: Ints, offset_s: Ints) -> Series:
    """The offset at the first record, and at each record where it changes."""
    times, first = np.unique(utc_s, return_index=True)
    offsets = offset_s[first].astype(np.float64)
    changed = np.diff(offsets, prepend=np.nan) != 0
    return Series(times[changed], offsets[changed])


def _second_pass(wall_s: Ints, repeated: Mask) -> Mask:
    later = np.zeros(len(wall_s), bool)
    rows = np.flatnonzero(repeated)
    if np.sign(np.diff(wall_s)).sum() < 0:
        rows = rows[::-1]
    for night in np.split(rows, np.flatnonzero(np.abs(np.diff(wall_s[rows])) > 2 * HOUR_S) + 1):
        went_back = np.diff(wall_s[night]) < 0
        if went_back.any():
            later[night[1:]] = np.cumsum(went_back) > 0
        else:  # A file sorted by wall clock shows each time of the hour twice in a row.
            later[night] = pd.Index(wall_s[night]).duplicated()
    return later


def _seconds(moments: pd.DatetimeIndex) -> Ints:
    return moments.tz_localize(None).as_unit("s").to_numpy().astype(np.int64)
