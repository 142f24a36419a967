"""History that was uploaded a second time, whole hours off, as happens when a phone's time zone changes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from glucofed.records.channels import Channel
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.timeline import MAX_GAP_MIN
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Ints, Mask

MAX_OFFSET_H = 14
# How many records in a row have to repeat, with how many different values, to rule out chance.
MIN_READINGS, MIN_DISTINCT_READINGS, MIN_READINGS_S = 12, 6, 55 * MINUTE_S
MIN_ENTRIES = 3
# Automatic boluses come on a grid of times and amounts. The more of them match by chance, the more have to repeat.
MAX_FALSE_REPEATS = 1e-6
# Records between a record and its copy that happen to have the same value, at the same minute of another hour.
MAX_BETWEEN = 2
VALUE_BITS, HOUR_BITS = 20, 24


def without_repeated_history(channel: Channel, records: pd.DataFrame, merge_log: MergeLog) -> pd.DataFrame:
    """Drop the copy where it is clear that there is one, and warn in any case."""
    is_glucose = channel is Channel.GLUCOSE
    if len(records) < 2 * (MIN_READINGS if is_glucose else MIN_ENTRIES):
        return records
    # One number for each record, which sorts by the second of the hour, then by value, and then by hour.
    hours, seconds = np.divmod(records.time_s.to_numpy() - records.time_s.min(), HOUR_S)
    thousandths = (records.value.to_numpy() * 1000).round().astype(np.int64)
    of_records = (seconds << VALUE_BITS | thousandths) << HOUR_BITS | hours
    keys = np.sort(of_records)
    keys = keys[np.diff(keys, prepend=-1) > 0]
    if not (repeats := list(_repeats(keys, is_glucose))):
        return records

    all_s, by_key = np.sort(_time_s(keys)), np.argsort(of_records)
    sorted_keys, sources, unwanted = of_records[by_key], records.source.to_numpy(), np.zeros(len(records), bool)
    marked: dict[str, Mask] = {}
    for offset_h, earlier in repeats:
        is_later, is_clear = _which_readings(all_s, _time_s(earlier), offset_h) if is_glucose else (True, True)
        # Two files of readings that are hours apart may as well be on different clocks.
        both = by_key[np.searchsorted(sorted_keys, np.concatenate([earlier, earlier + offset_h]))]
        is_clear &= not is_glucose or len(np.unique(sources[both])) == 1
        copy = _copies(all_s, earlier, offset_h) if is_later else _copies(all_s, earlier[::-1] + offset_h, -offset_h)
        firsts, lasts = (np.searchsorted(sorted_keys, copy + past) for past in (0, 1))
        copies = [at for first, last in zip(firsts, lasts, strict=True) for at in by_key[first:last]]
        outcome = "are left out" if is_clear else "may be a second upload"
        reason = f"{channel} records repeat those of {offset_h} h {'before' if is_later else 'after'}, and {outcome}"
        if reason not in marked:
            marked[reason] = np.zeros(len(records), bool)
        marked[reason][copies] = True
        unwanted[copies] |= is_clear
    for reason, rows in marked.items():
        merge_log.note("warning", f"{reason}. Check the device's time zone", records[rows], not is_glucose)
    return merge_log.drop(records, unwanted, "a copy of other records, whole hours off")


def _copies(all_s: Ints, originals: Ints, offset_h: int) -> Ints:
    """Where copies lie among their originals, some values are equal by chance, and must not cost a real record."""
    is_alone = np.diff(np.searchsorted(all_s, _time_s(originals + offset_h) + np.array([[0], [1]])), axis=0)[0] == 1
    is_both = is_alone & np.isin(originals + offset_h, originals)
    copies: set[int] = set()
    for key in originals[~is_both].tolist():
        if key not in copies:
            copies.add(key + offset_h)
    return np.array(sorted(copies), np.int64)


def _time_s(keys: Ints) -> Ints:
    """From the first record."""
    return (keys & (1 << HOUR_BITS) - 1) * HOUR_S + (keys >> HOUR_BITS + VALUE_BITS)


def _repeats(keys: Ints, is_glucose: bool) -> Iterator[tuple[int, Ints]]:
    """For each stretch that occurs twice, the offset in hours and the keys of its earlier records, in time order."""
    fewest, fewest_values = (MIN_READINGS, MIN_DISTINCT_READINGS) if is_glucose else (MIN_ENTRIES, MIN_ENTRIES)
    all_s = np.sort(_time_s(keys))
    all_s = all_s[np.diff(all_s, prepend=-1) > 0]
    apart = [keys[step:] - keys[:-step] for step in range(1, MAX_BETWEEN + 2)]
    close = [np.flatnonzero(each <= MAX_OFFSET_H) for each in apart]
    paired = keys[np.concatenate(close)]
    offsets_h = np.concatenate([each[which] for each, which in zip(apart, close, strict=True)])
    counts = np.bincount(offsets_h)
    for offset_h in np.flatnonzero(counts >= fewest).tolist():
        # How often records match at other offsets, leaving aside the odd pair.
        chance = max(np.delete(counts, offset_h).max() - 2, 0) / len(keys)
        earlier = paired[offsets_h == offset_h]
        earlier = earlier[np.argsort(_time_s(earlier))]
        # Other records may lie among the copies, but not among the originals too.
        moments = np.searchsorted(all_s, _time_s(earlier) + np.array([[0], [offset_h * HOUR_S]]))
        marks = np.unique(moments)
        others_before = moments - np.searchsorted(marks, moments)
        follows = (np.diff(others_before) == 0).any(axis=0)
        edges = np.flatnonzero(np.diff(follows, prepend=False, append=False)).reshape(-1, 2)
        for first, last in edges[edges[:, 1] - edges[:, 0] + 1 >= fewest]:
            stretch = earlier[first : last + 1]
            values = stretch >> HOUR_BITS & (1 << VALUE_BITS) - 1
            if is_glucose:
                is_long = np.ptp(_time_s(stretch)) >= MIN_READINGS_S
            else:
                changes = np.count_nonzero(np.diff(values))
                is_long = MAX_OFFSET_H * len(keys) * chance ** (1 + changes) < MAX_FALSE_REPEATS
            if is_long and len(np.unique(values)) >= fewest_values and not _goes_on(keys, stretch, offset_h):
                yield offset_h, stretch


def _goes_on(keys: Ints, stretch: Ints, offset_h: int) -> bool:
    """A pattern that occurs three times or more is a routine, or made up. An upload repeats once."""
    others_h = np.setdiff1d(np.arange(-MAX_OFFSET_H, 2 * offset_h + 1), [0, offset_h])
    others = stretch + others_h[:, None]
    found = keys[np.searchsorted(keys, others).clip(max=len(keys) - 1)] == others
    return bool((found.mean(axis=1) >= 0.5).any())


def _which_readings(all_s: Ints, earlier_s: Ints, offset_h: int) -> tuple[bool, bool]:
    """Whether the later readings are the copy, and whether that is clear: a copy crowds others, or stands alone."""
    later_s = earlier_s + offset_h * HOUR_S
    early_others, late_others = (
        np.searchsorted(all_s, each[-1], "right") - np.searchsorted(all_s, each[0]) - len(each)
        for each in (earlier_s, later_s)
    )
    is_crowded = max(early_others, late_others) >= len(earlier_s) / 10
    gap_s = later_s[0] - all_s[np.searchsorted(all_s, later_s[0]) - 1]
    is_later = not is_crowded or late_others + MAX_BETWEEN >= early_others
    return bool(is_later), bool(is_crowded or gap_s > MAX_GAP_MIN * MINUTE_S)
