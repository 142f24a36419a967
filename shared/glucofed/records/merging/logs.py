"""Doses, meals and finger sticks, which a patient may have logged in two places at slightly different times."""

import numpy as np
import pandas as pd

from glucofed.records.channels import Channel
from glucofed.records.merging.merge_log import MergeLog, by_source
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

SAME_ENTRY_WITHIN_S = {
    Channel.BOLUS: 15 * MINUTE_S,
    Channel.CARBS: 15 * MINUTE_S,
    Channel.GLYCAEMIC_LOAD: 15 * MINUTE_S,
    Channel.LONG_INSULIN: 3 * HOUR_S,
    Channel.FINGERSTICK: 5 * MINUTE_S,
    Channel.KETONE: 5 * MINUTE_S,
    Channel.WEIGHT: 5 * MINUTE_S,
}
NEIGHBOURS = 6
MIN_TWIN_ENTRIES = 5
SLICE_S = 5 * MINUTE_S
MIN_MEALS_TO_JUDGE = 5
MAX_SERVINGS = 15


def merge_entries(channel: Channel, entries: pd.DataFrame, periods_s: Floats, merge_log: MergeLog) -> pd.DataFrame:
    """`periods_s` has each source's first and last time. An entry matches at most one entry of another file."""
    merged = entries[:0]
    for own in by_source(entries):
        own = merge_log.drop_repeats(own, channel).sort_values("time_s", kind="stable")
        if channel is Channel.CARBS and _look_like_servings(own.value.to_numpy()):
            merge_log.warn(own.source.iloc[0], "the carbs look like servings, not grams. They are kept as they are")
        if len(merged):
            equal, unequal = _already_logged(merged, own, SAME_ENTRY_WITHIN_S[channel], periods_s)
            merge_log.note("dropped", f"another file logs the same {channel} entry", own[equal])
            merge_log.note("dropped", f"another file logs this {channel} entry with another amount", own[unequal])
            own = own[~equal & ~unequal]
        merged = pd.concat([merged, own]).sort_values("time_s", kind="stable")
    return _spread(merged, merge_log)


def _look_like_servings(carbs: Floats) -> bool:
    return len(carbs) >= MIN_MEALS_TO_JUDGE and float(np.quantile(carbs, 0.9)) < MAX_SERVINGS


def _already_logged(merged: pd.DataFrame, more: pd.DataFrame, within_s: int, periods_s: Floats) -> tuple[Mask, Mask]:
    merged_s, more_s = merged.time_s.to_numpy(), more.time_s.to_numpy()
    around = np.searchsorted(merged_s, more_s)[:, None] + np.arange(-NEIGHBOURS, NEIGHBOURS)
    new, old = np.repeat(np.arange(len(more)), 2 * NEIGHBOURS), around.clip(0, len(merged) - 1).ravel()
    apart_s = np.abs(merged_s[old] - more_s[new])
    # The last dose of one export and the first of the next are two doses, however alike.
    overlap = _inside(more_s[new], periods_s[merged.source.to_numpy()[old]])
    overlap |= _inside(merged_s[old], periods_s[more.source.to_numpy()[new]])
    possible = np.flatnonzero((apart_s <= MINUTE_S) | (overlap & (apart_s <= within_s)))
    possible = possible[np.argsort(apart_s[possible], kind="stable")]
    new, old = new[possible], old[possible]
    alike = np.isclose(merged.value.to_numpy()[old], more.value.to_numpy()[new], rtol=0.01)

    used = np.zeros(len(merged), bool)
    equal = _pair_off(new[alike], old[alike], np.zeros(len(more), bool), used)
    # If two logs mostly agree, close entries with different amounts are one entry that was typed twice.
    are_twins = equal.sum() >= max(MIN_TWIN_ENTRIES, len(np.unique(new)) / 2)
    return equal, _pair_off(new, old, equal.copy(), used) & ~equal if are_twins else np.zeros(len(more), bool)


def _inside(time_s: Ints, periods_s: Floats) -> Mask:
    return (periods_s[:, 0] <= time_s) & (time_s <= periods_s[:, 1])


def _pair_off(new: Ints, old: Ints, new_used: Mask, old_used: Mask) -> Mask:
    for one, other in zip(new.tolist(), old.tolist(), strict=True):
        if not (new_used[one] or old_used[other]):
            new_used[one] = old_used[other] = True
    return new_used


def _spread(entries: pd.DataFrame, merge_log: MergeLog) -> pd.DataFrame:
    """An extended bolus becomes a slice for every 5 minutes of its duration."""
    extended = entries.duration_s > SLICE_S
    if not extended.any():
        return entries
    merge_log.note("repaired", "an extended bolus was spread over its duration", entries[extended])
    whole = entries[extended].reset_index(drop=True)
    slices = whole.loc[whole.index.repeat(np.ceil(whole.duration_s / SLICE_S).astype(int))]
    start_s = SLICE_S * slices.groupby(level=0).cumcount().to_numpy()
    share = np.minimum(slices.duration_s - start_s, SLICE_S) / slices.duration_s
    slices = slices.assign(time_s=slices.time_s + start_s, value=slices.value * share)
    # A plain table that was converted from the same export has the slices already.
    spread = pd.concat([entries[~extended], slices], ignore_index=True)
    copies = spread.source != spread.groupby(["time_s", "value"]).source.transform("first")
    return merge_log.drop(spread, copies, f"another file logs the same {Channel.BOLUS} entry")
