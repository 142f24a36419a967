"""Recognising the same person in two records, by runs of readings that they share.

Only the values count, so a copy is found under another name, in another file format or time zone, or with its dates
shifted. The work is one pass over each record and one hash table, so it grows linearly with the cohort.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Ints

# Two people do not share so long a run by chance, unless it is nearly flat, as at the limit of a sensor's range.
RUN_READINGS, MIN_DISTINCT_VALUES = 24, 10
# A run is kept if its hash is a multiple of this. Two copies then keep the same runs, wherever each begins.
KEEP_ONE_IN = 16
# This takes about 90 shared readings.
MIN_SHARED = 4
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def fingerprints(timeline: Timeline) -> Ints:
    """The hashes of a sample of the record's runs of readings."""
    values = np.rint(timeline.glucose.value).astype(np.uint64)
    if len(values) < RUN_READINGS:
        return np.zeros(0, np.int64)
    runs = np.lib.stride_tricks.sliding_window_view(values, RUN_READINGS)
    hashes = np.zeros(len(runs), np.uint64)
    for column in runs.T:
        hashes = (hashes + column) * _MULTIPLIER
        hashes ^= hashes >> np.uint64(32)
    kept = hashes % np.uint64(KEEP_ONE_IN) == 0
    distinct = 1 + np.count_nonzero(np.diff(np.sort(runs[kept]), axis=1), axis=1)
    return np.unique(hashes[kept][distinct >= MIN_DISTINCT_VALUES]).view(np.int64)


def is_among(timeline: Timeline, known: Ints) -> bool:
    """Whether the record shares readings with those that gave the `known` fingerprints, which must be sorted."""
    own = fingerprints(timeline)
    return bool((np.searchsorted(known, own, side="right") - np.searchsorted(known, own)).sum() >= MIN_SHARED)


def is_same_record(one: Timeline, other: Timeline) -> bool:
    """Two downloads of one export, even of a few readings, or a copy as `copies` finds it."""
    _, own, others = np.intersect1d(one.glucose.time_s, other.glucose.time_s, True, return_indices=True)
    values, other_values = one.glucose.value[own], other.glucose.value[others]
    is_same_download = len(values) > 0 and np.allclose(values, other_values, atol=1)
    is_same_download &= len(values) >= RUN_READINGS or len(values) == min(len(one.glucose), len(other.glucose))
    return is_same_download or is_among(other, np.sort(fingerprints(one)))


def copies(timelines: Mapping[str, Timeline]) -> dict[str, str]:
    """For each record that shares readings with a longer one, the reason to leave it out."""
    names = sorted(timelines, key=lambda name: -len(timelines[name].glucose))
    each = [fingerprints(timelines[name]) for name in names]
    counts = [len(own) for own in each]
    holders = pd.Series(np.repeat(np.arange(len(names)), counts))
    longest = holders.groupby(np.concatenate([np.zeros(0, np.int64), *each]), sort=False).transform("first").to_numpy()
    reasons = {}
    for number, (name, own) in enumerate(zip(names, np.split(longest, np.cumsum(counts)), strict=False)):
        for other, shared in Counter(own[own != number].tolist()).most_common(1):
            if shared >= MIN_SHARED:
                reasons[name] = (
                    f"it shares long stretches of readings with the record of {names[other]}, so both are taken to be "
                    "one person, and the longer record is kept. To use both, merge their files."
                )
    return reasons
