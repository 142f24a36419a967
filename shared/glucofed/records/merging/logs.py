"""Doses, meals and finger sticks, which a patient may have logged in two places at slightly different times."""

import numpy as np
import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.channels import MAX_SERVINGS, Channel, Event
from glucofed.records.merging.merge_log import MergeLog, by_source
from glucofed.records.notes import PLAIN_TABLE
from glucofed.records.timeline import Series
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
# Within one file. An app copies the time of another's entry, so the two lie closer than in two logs.
OTHER_UPLOADER_WITHIN_S, SAME_UPLOADER_WITHIN_S = 3 * MINUTE_S, 10
CORRECTS_WITHIN_S = 6 * HOUR_S
NEIGHBOURS = 6
MIN_TWIN_ENTRIES = 5
SLICE_S = 5 * MINUTE_S
MAX_SLICES = 5_000_000
LEAST_G = 1e-6
MIN_MEALS_TO_JUDGE = 5


def merge_entries(channel: Channel, entries: pd.DataFrame, periods_s: Floats, merge_log: MergeLog) -> pd.DataFrame:
    """`periods_s` has each source's first and last time. An entry matches at most one entry of another file."""
    merged = entries[:0]
    for own in by_source(entries):
        own = merge_log.drop_repeats(own, channel).sort_values("time_s", kind="stable")
        # `convert` wrote what merging had kept, and that has to read back the same.
        if merge_log.extracts[own.source.iloc[0]].origin.format != PLAIN_TABLE or own.uploader.any():
            own = merge_log.drop(own, _sent_again(channel, own), f"the same {channel} entry was uploaded twice")
        if channel is Channel.CARBS and _look_like_servings(own.value.to_numpy()):
            reason = "the carbs look like servings, not grams. They are kept as they are"
            merge_log.warn(own.source.iloc[0], reason, is_about_doses=True)
        if len(merged):
            equal, unequal = _already_logged(merged, own, SAME_ENTRY_WITHIN_S[channel], periods_s)
            merge_log.note("dropped", f"another file logs the same {channel} entry", own[equal])
            reason = f"another file logs another {channel} amount at about this time. Both count"
            merge_log.note("warning", reason, own[unequal], is_about_doses=True)
            own = own[~equal]
        merged = pd.concat([merged, own]).sort_values("time_s", kind="stable")
    return _spread(channel, merged, merge_log)


def _sent_again(channel: Channel, entries: pd.DataFrame) -> Mask:
    """Of one file's entries in time order. An entry has at most one copy from each other uploader."""
    time_s, values, uploaders, duration_s = (
        entries[key].to_numpy() for key in ("time_s", "value", "uploader", "duration_s")
    )
    within_s = SAME_ENTRY_WITHIN_S[channel] if channel is Channel.LONG_INSULIN else OTHER_UPLOADER_WITHIN_S
    new = np.repeat(np.arange(len(entries)), NEIGHBOURS)
    old = new - np.tile(np.arange(1, NEIGHBOURS + 1), len(entries))
    new, old = new[old >= 0], old[old >= 0]
    is_own = uploaders[new] == uploaders[old]
    # The two parts of a dual bolus can be equal.
    possible = (time_s[new] - time_s[old] <= np.where(is_own, SAME_UPLOADER_WITHIN_S, within_s)) & (
        ~is_own | (duration_s[new] == duration_s[old])
    )
    possible &= np.isclose(values[new], values[old], rtol=0.01)
    pairs = np.flatnonzero(possible)
    pairs = pairs[np.argsort(duration_s[new[pairs]] != duration_s[old[pairs]], kind="stable")]
    is_copy, matched = np.zeros(len(entries), bool), set[tuple[int, int]]()
    for later, earlier, by_itself in zip(*(each[pairs].tolist() for each in (new, old, is_own)), strict=True):
        if not (is_copy[later] or is_copy[earlier]) and (by_itself or (earlier, uploaders[later]) not in matched):
            # Only one of two uploaders may know that the dose was extended.
            is_copy[earlier if duration_s[later] > duration_s[earlier] else later] = True
            matched.add((earlier, uploaders[later]))
    return is_copy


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
    # If two logs mostly agree, close entries with different amounts may be one entry that was typed twice.
    are_twins = equal.sum() >= max(MIN_TWIN_ENTRIES, len(np.unique(new)) / 2)
    return equal, _pair_off(new, old, equal.copy(), used) & ~equal if are_twins else np.zeros(len(more), bool)


def _inside(time_s: Ints, periods_s: Floats) -> Mask:
    return (periods_s[:, 0] <= time_s) & (time_s <= periods_s[:, 1])


def _pair_off(new: Ints, old: Ints, new_used: Mask, old_used: Mask) -> Mask:
    for one, other in zip(new.tolist(), old.tolist(), strict=True):
        if not (new_used[one] or old_used[other]):
            new_used[one] = old_used[other] = True
    return new_used


def _spread(channel: Channel, entries: pd.DataFrame, merge_log: MergeLog) -> pd.DataFrame:
    """An extended bolus or meal becomes a slice for every 5 minutes of its duration."""
    extended = entries.duration_s > SLICE_S
    if not extended.any():
        return entries
    what = "meal" if channel is Channel.CARBS else "bolus"
    if entries.duration_s.sum() > MAX_SLICES * SLICE_S:
        raise GlucofedError(
            f"{merge_log.file(entries.source[extended].iloc[0])}: its extended doses and meals come to more than the "
            f"limit of {MAX_SLICES:,} parts of 5 minutes. Check their durations."
        )
    merge_log.note("repaired", f"an extended {what} was spread over its duration", entries[extended])
    whole = entries[extended].reset_index(drop=True)
    slices = whole.loc[whole.index.repeat(np.ceil(whole.duration_s / SLICE_S).astype(int))]
    start_s = SLICE_S * slices.groupby(level=0).cumcount().to_numpy()
    share = np.minimum(slices.duration_s - start_s, SLICE_S) / slices.duration_s
    slices = slices.assign(time_s=slices.time_s + start_s, value=slices.value * share)
    # A plain table that was converted from the same export has the slices already.
    spread = pd.concat([entries[~extended], slices], ignore_index=True)
    copies = spread.source != spread.groupby(["time_s", "value"]).source.transform("first")
    return merge_log.drop(spread, copies, f"another file logs the same {channel} entry")


def corrected_carbs(carbs: Series, corrections: pd.DataFrame, merge_log: MergeLog) -> Series:
    """A negative entry comes off the latest carbs of the hours before it."""
    corrections = merge_log.drop_repeats(corrections, Event.CARB_CORRECTION).sort_values("time_s", kind="stable")
    corrections = corrections[~_sent_again(Channel.CARBS, corrections)]
    grams, rests_g = carbs.value.copy(), []
    for time_s, correction_g in zip(corrections.time_s, corrections.value, strict=True):
        first, last = carbs.count_until(np.array([time_s - CORRECTS_WITHIN_S, time_s]))
        latest_first = grams[first:last][::-1]
        taken = np.diff(np.minimum(latest_first.cumsum(), correction_g), prepend=0)
        latest_first -= taken
        rests_g.append(correction_g - taken.sum())
    is_whole = np.array(rests_g) < LEAST_G
    merge_log.note("repaired", "negative carbs were taken off the carbs before them", corrections[is_whole])
    reason = "negative carbs are more than those of the 6 hours before, so the rest is left out"
    merge_log.note("warning", reason, corrections[~is_whole], is_about_doses=True)
    return Series(carbs.time_s, grams).select((grams == carbs.value) | (grams >= LEAST_G))
