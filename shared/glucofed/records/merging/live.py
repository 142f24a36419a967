"""Merges posted records into a patient's exports. If both have a record, the export's copy is kept."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Self

import numpy as np

from glucofed.records.channels import ACTIVITY, Channel
from glucofed.records.merging.activity import TRACKED_WITHIN_S
from glucofed.records.merging.logs import SAME_ENTRY_WITHIN_S
from glucofed.records.spacing import interval_s, nearest
from glucofed.records.timeline import EPOCH, Series, Timeline
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints

READINGS_FOR_INTERVAL = 200
NOT_EXPORTED = -1
# Glucose that was rounded in mmol/L is off by up to this.
ROUNDING_MG_DL = 1
NO_POSTS = np.zeros(0, np.int64)


@dataclass(frozen=True)
class PlacedExport:
    """A patient's exports on UTC, and where posted records fall among them."""

    timeline: Timeline
    # An export without a time zone gets this one offset throughout.
    assumed_offset_s: int | None = None

    @classmethod
    def of(cls, exported: Timeline, utc_s: Ints = NO_POSTS, local_s: Ints = NO_POSTS) -> Self:
        """The times are those of the posted records."""
        if exported.utc_offset_s is not None:
            return cls(exported)
        offset_s = _offset_s_at(exported.period_s[1], utc_s, local_s)
        return cls(_on_utc(exported, offset_s), offset_s)

    def time_s(self, utc_s: Ints, local_s: Ints) -> Ints:
        """Under an assumed offset, the records that were posted in another season are shifted to match the export."""
        if self.assumed_offset_s is None:
            return utc_s
        shifted_s = local_s - self.assumed_offset_s
        return np.where(shifted_s <= self.timeline.period_s[1], shifted_s, utc_s)

    def copies(self, channel: Channel, posted: Series) -> Ints:
        """For each placed record, the position of the export's record that is used instead, or `NOT_EXPORTED`.

        The tolerances are those for files. After an export's end, an equal dose or an unequal reading is a new one.
        """
        if not len(exported := self.timeline[channel]):
            return np.full(len(posted), NOT_EXPORTED)
        beside = nearest(exported.time_s, posted.time_s)
        apart_s = np.abs(exported.time_s[beside] - posted.time_s)
        if channel is Channel.GLUCOSE:
            sensors = (exported, posted) if len(posted) > 1 else (exported,)
            is_copy = apart_s <= min(interval_s(each.time_s[-READINGS_FOR_INTERVAL:]) for each in sensors) / 2
            is_copy &= (posted.time_s <= exported.time_s[-1]) | (
                np.abs(exported.value[-1] - posted.value) <= ROUNDING_MG_DL
            )
        elif channel in SAME_ENTRY_WITHIN_S:
            first_s, last_s = self.timeline.period_s
            in_period = (first_s <= posted.time_s) & (posted.time_s <= last_s)
            is_near = apart_s <= np.where(in_period, SAME_ENTRY_WITHIN_S[channel], MINUTE_S)
            is_copy = (apart_s == 0) | (is_near & np.isclose(exported.value[beside], posted.value, rtol=0.01))
        else:
            is_among = (exported.time_s[0] <= posted.time_s) & (posted.time_s <= exported.time_s[-1])
            is_copy = is_among & (apart_s <= (TRACKED_WITHIN_S if channel in ACTIVITY else 0))
        return np.where(is_copy, beside, NOT_EXPORTED)


def merge_posted(exported: Timeline | None, posted: Timeline) -> Timeline:
    """`posted` is on UTC, and so is the result."""
    if exported is None:
        return posted
    utc_s = np.concatenate([series.time_s for series in posted.channels.values()])
    placed = PlacedExport.of(exported, utc_s, posted.local_s(utc_s))
    channels, offsets, last_s = (
        dict(placed.timeline.channels),
        placed.timeline.utc_offset_s,
        placed.timeline.period_s[1],
    )
    for channel, series in posted.channels.items():
        more = _distinct(placed.time_s(series.time_s, posted.local_s(series.time_s)), series.value)
        channels[channel] = _joined(placed.timeline[channel], more.select(placed.copies(channel, more) == NOT_EXPORTED))
    flagged_s = placed.time_s(posted.flags.time_s, posted.local_s(posted.flags.time_s))
    is_used = channels.get(Channel.GLUCOSE, Series()).has(flagged_s) & ~placed.timeline.glucose.has(flagged_s)
    flags = _joined(placed.timeline.flags, _distinct(flagged_s[is_used], posted.flags.value[is_used]))
    merged = replace(placed.timeline, channels=channels, flags=flags, notes=(*exported.notes, *posted.notes))
    if merged.period_s[1] <= last_s:
        return merged
    assert offsets is not None and posted.utc_offset_s is not None
    later_s = np.union1d(posted.utc_offset_s.time_s[posted.utc_offset_s.time_s > last_s], last_s + 1)
    return replace(merged, utc_offset_s=_joined(offsets, Series(later_s, posted.utc_offset_s.held_at(later_s))))


def _on_utc(timeline: Timeline, offset_s: int) -> Timeline:
    """Convert a timeline from local time to UTC, given its offset. Every local time stays as it is."""

    def moved(series: Series) -> Series:
        return Series(series.time_s - offset_s, series.value)

    channels = {channel: moved(series) for channel, series in timeline.channels.items()}
    offsets = moved(Series(np.array(timeline.period_s[:1]), np.array([float(offset_s)])))
    return replace(timeline, channels=channels, utc_offset_s=offsets, flags=moved(timeline.flags))


def _machine_offset_s(wall_s: int) -> int:
    return int(((EPOCH + timedelta(seconds=wall_s)).astimezone().utcoffset() or timedelta()).total_seconds())


def _offset_s_at(wall_s: int, utc_s: Ints, local_s: Ints) -> int:
    """Use this machine's offset, unless a post within a day shows another. Older posts may differ by summer time."""
    if not len(utc_s):
        return _machine_offset_s(wall_s)
    at = np.abs(local_s - wall_s).argmin()
    post_s, offset_s = int(local_s[at]), int(local_s[at] - utc_s[at])
    is_elsewhere = abs(post_s - wall_s) <= DAY_S and offset_s != _machine_offset_s(post_s)
    return offset_s if is_elsewhere else _machine_offset_s(wall_s)


def _distinct(time_s: Ints, value: Floats) -> Series:
    time_s, first = np.unique(time_s, return_index=True)
    return Series(time_s, value[first])


def _joined(one: Series, other: Series) -> Series:
    if not len(other):
        return one
    at = one.count_until(other.time_s)
    return Series(np.insert(one.time_s, at, other.time_s), np.insert(one.value, at, other.value))
