"""A followed patient's documents as a timeline, through the same readers as files."""

from dataclasses import replace
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.merging.merge import merge
from glucofed.records.options import ReadOptions
from glucofed.records.readers import read_source
from glucofed.records.tables.source import Source, UnrecognisedFileError
from glucofed.records.timeline import Series, Timeline
from glucofed_client.storage.feed import Collection, FeedFolder


def read_feed(feed: FeedFolder, zone: ZoneInfo, since_s: int | None = None) -> Timeline | None:
    """None if there is no record yet."""
    extracts = []
    for collection in get_args(Collection):
        if (text := feed.as_json(collection, since_s)) is not None:
            try:
                contents = read_source(Source(f"Nightscout {collection}", text), ReadOptions(timezone=zone))
            except UnrecognisedFileError:  # As when it holds only notes or calibrations.
                continue
            extracts += [extract for _, extract in contents.extracts]
    return merge(feed.patient, extracts, zone) if any(len(each.records) for each in extracts) else None


def spliced(older: Timeline, newer: Timeline | None, at_s: int) -> Timeline | None:
    """One timeline's records before a time, and the other's from then on."""
    newer = newer or replace(older, channels={}, utc_offset_s=Series(), flags=Series(), notes=(), future=None)
    assert older.utc_offset_s is not None and newer.utc_offset_s is not None

    def joined(old: Series, new: Series, holds: bool = False) -> Series:
        before, after = old.until(at_s - 1), new.select(new.time_s >= at_s)
        # A rate or an offset holds until the next record, so the newer one may have to be stated at the seam.
        if (
            holds
            and len(held := new.until(at_s))
            and held.time_s[-1] < at_s
            and held.value[-1] not in before.value[-1:]
        ):
            before = Series(np.append(before.time_s, at_s), np.append(before.value, held.value[-1]))
        return Series(np.append(before.time_s, after.time_s), np.append(before.value, after.value))

    channels = {each: joined(older[each], newer[each], each is Channel.BASAL) for each in Channel}
    if not (channels := {channel: series for channel, series in channels.items() if len(series)}):
        return None
    offsets = joined(older.utc_offset_s, newer.utc_offset_s, holds=True)
    notes = {(note.file, note.reason): note for note in (*newer.notes, *older.notes)}
    flags = joined(older.flags, newer.flags)
    ends_s = np.append(older.basal_ends_s[older.basal_ends_s < at_s], newer.basal_ends_s[newer.basal_ends_s >= at_s])
    return Timeline(older.patient, channels, offsets, flags, tuple(notes.values()), newer.files, ends_s, newer.future)
