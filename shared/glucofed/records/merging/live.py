"""Merges posted records into a patient's exports. If both have a record, the export's copy is kept."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from glucofed.records.channels import ACTIVITY, Channel
from glucofed.records.merging.activity import TRACKED_WITHIN_S
from glucofed.records.merging.logs import SAME_ENTRY_WITHIN_S
from glucofed.records.spacing import interval_s, nearest
from glucofed.records.timeline import EPOCH, Series, Timeline
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Mask

READINGS_FOR_INTERVAL = 200


def merge_posted(exported: Timeline | None, posted: Timeline) -> Timeline:
    """`posted` is on UTC, and so is the result."""
    if exported is None:
        return posted
    assert posted.utc_offset_s is not None
    first_s, last_s = exported.period_s
    if exported.utc_offset_s is None:
        offset_s = _offset_s_at(last_s, posted)
        return merge_posted(on_utc(exported, offset_s), _by_wall_clock_until(last_s, offset_s, posted))
    channels = dict(exported.channels)
    for channel, more in posted.channels.items():
        if len(own := exported[channel]):
            more = more.select(~_is_exported(channel, more, own, (first_s <= more.time_s) & (more.time_s <= last_s)))
        channels[channel] = _joined(own, more)
    later_s = np.union1d(posted.utc_offset_s.time_s[posted.utc_offset_s.time_s > last_s], last_s + 1)
    later = Series(later_s, posted.utc_offset_s.held_at(later_s))
    offsets = _joined(exported.utc_offset_s, later) if posted.period_s[1] > last_s else exported.utc_offset_s
    return replace(exported, channels=channels, utc_offset_s=offsets)


def on_utc(timeline: Timeline, offset_s: int) -> Timeline:
    """Convert a timeline from local time to UTC, given its offset. Every local time stays as it is."""

    def moved(series: Series) -> Series:
        return Series(series.time_s - offset_s, series.value)

    channels = {channel: moved(series) for channel, series in timeline.channels.items()}
    offsets = moved(Series(np.array(timeline.period_s[:1]), np.array([float(offset_s)])))
    return replace(timeline, channels=channels, utc_offset_s=offsets, flags=moved(timeline.flags))


def machine_offset_s(wall_s: int) -> int:
    return int(((EPOCH + timedelta(seconds=wall_s)).astimezone().utcoffset() or timedelta()).total_seconds())


def _offset_s_at(wall_s: int, posted: Timeline) -> int:
    """Use this machine's offset, unless a post within a day shows another. Older posts may differ by summer time."""
    time_s = np.concatenate([series.time_s for series in posted.channels.values()])
    local_s = posted.local_s(time_s)
    at = np.abs(local_s - wall_s).argmin()
    post_s, offset_s = int(local_s[at]), int(local_s[at] - time_s[at])
    is_elsewhere = abs(post_s - wall_s) <= DAY_S and offset_s != machine_offset_s(post_s)
    return offset_s if is_elsewhere else machine_offset_s(wall_s)


def _by_wall_clock_until(end_s: int, offset_s: int, posted: Timeline) -> Timeline:
    """A whole export gets one offset, so records posted in another season are shifted to match it."""

    def moved(series: Series) -> Series:
        local_s = posted.local_s(series.time_s)
        time_s = np.where(local_s <= end_s, local_s - offset_s, series.time_s)
        time_s, first = np.unique(time_s, return_index=True)
        return Series(time_s, series.value[first])

    return replace(posted, channels={channel: moved(series) for channel, series in posted.channels.items()})


def _is_exported(channel: Channel, posted: Series, exported: Series, in_period: Mask) -> Mask:
    """Match with the same tolerances as for files. After an export's end, an equal dose counts as a new dose."""
    beside = nearest(exported.time_s, posted.time_s)
    apart_s = np.abs(exported.time_s[beside] - posted.time_s)
    if channel is Channel.GLUCOSE:
        step_s = interval_s(exported.time_s[-READINGS_FOR_INTERVAL:])
        return (
            apart_s
            <= (min(step_s, interval_s(posted.time_s[-READINGS_FOR_INTERVAL:])) if len(posted) > 1 else step_s) / 2
        )
    if channel in SAME_ENTRY_WITHIN_S:
        is_near = apart_s <= np.where(in_period, SAME_ENTRY_WITHIN_S[channel], MINUTE_S)
        return (apart_s == 0) | (is_near & np.isclose(exported.value[beside], posted.value, rtol=0.01))
    is_among = (exported.time_s[0] <= posted.time_s) & (posted.time_s <= exported.time_s[-1])
    return is_among & (apart_s <= (TRACKED_WITHIN_S if channel in ACTIVITY else 0))


def _joined(one: Series, other: Series) -> Series:
    time_s = np.concatenate([one.time_s, other.time_s])
    order = np.argsort(time_s, kind="stable")
    return Series(time_s[order], np.concatenate([one.value, other.value])[order])
