"""Lows and highs as events, by the consensus rule of 15 minutes."""

import numpy as np

from glucofed.records.timeline import MAX_GAP_MIN
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Ints, Mask

# An event ends after this long back within the limit. By default it must also last as long.
EVENT_S = 15 * MINUTE_S


def events(time_s: Ints, is_beyond: Mask, lasting_s: int = EVENT_S) -> tuple[Ints, Ints]:
    """When each begins and ends. A stretch beyond or within the limit lasts until the next begins, or a gap does."""
    after_gap = np.diff(time_s, prepend=-np.inf) > MAX_GAP_MIN * MINUTE_S
    first = np.flatnonzero(after_gap | np.append(True, np.diff(is_beyond)))
    following = np.append(first[1:], len(time_s))
    cut_short = np.append(after_gap, True)[following]
    begins_s, ends_s = time_s[first], time_s[following - cut_short]
    # Sensors' clocks jitter, so that three 5-minute steps may fall a little short.
    lasts = ends_s - begins_s >= np.where(is_beyond[first], lasting_s, EVENT_S) - MINUTE_S
    found: list[tuple[int, int]] = []
    onset_s = None
    for begin_s, end_s, beyond, lasting, cut in zip(begins_s, ends_s, is_beyond[first], lasts, cut_short, strict=True):
        if onset_s is None and beyond and lasting:
            onset_s = begin_s
        if onset_s is not None and (cut or (lasting and not beyond)):
            found.append((onset_s, end_s if beyond else begin_s))
            onset_s = None
    onsets_s, recoveries_s = np.array(found, np.int64).reshape(-1, 2).T
    return onsets_s, recoveries_s
