"""One sensor record out of exports that overlap, with every jump of the clock marked."""

import numpy as np
import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.channels import Channel, Flag
from glucofed.records.merging.interpolation import interpolated
from glucofed.records.merging.merge_log import MergeLog, by_source
from glucofed.records.merging.summer_time import after_skipped_hour
from glucofed.records.notes import PLAIN_TABLE
from glucofed.records.readers import FORMATS
from glucofed.records.spacing import SENSOR_INTERVALS_S, interval_s, is_newest_first, is_sparse, nearest
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

# Two uploaders stamp one reading a few seconds apart.
SAME_READING_S = 45
MIN_SENSOR_READINGS = 12
APP_INTERVAL_S, JITTER_S = 5 * MINUTE_S, 20
# So many readings of two streams in the same minutes show how they relate.
MIN_TURNS = 4
SAME_CALIBRATION_MG_DL = 3
MAX_STREAMS = 8
# Scores on a public data set have to be comparable with those of others, also after `convert`.
AS_PUBLISHED = {PLAIN_TABLE, *(known.name for known in FORMATS if known.file_name)}
OTHER_READING_KEPT = "a different reading of the same minutes was kept"
MIN_STEP_BACK_S = 10 * MINUTE_S
MAX_STEP_BACK_S = 14 * HOUR_S
MIN_CLOCK_CHANGE_S = 5 * MINUTE_S
# Two sensors on one person stay closer than this, in the median.
DISAGREEMENT_MG_DL, DISAGREEMENT_SHARE = 20, 0.2
MIN_OVERLAP_S, LONG_OVERLAP_S = 55 * MINUTE_S, 6 * HOUR_S


def with_meters_apart(records: pd.DataFrame, merge_log: MergeLog) -> pd.DataFrame:
    """Beside a sensor's file, a table whose unlabelled glucose values lie hours apart is a meter's."""
    if len(merge_log.extracts) < 2 or not any(each.may_be_meter for each in merge_log.extracts):
        return records
    readings = records[records.kind == Channel.GLUCOSE]
    is_sparse_by_source = {source: is_sparse(own.to_numpy()) for source, own in readings.groupby("source").time_s}
    counts = readings.source.value_counts()
    meters = [at for at, each in enumerate(merge_log.extracts) if each.may_be_meter and is_sparse_by_source.get(at)]
    if not any(counts[at] >= MIN_SENSOR_READINGS for at in counts.index if not is_sparse_by_source[at]):
        return records
    for source in meters:
        merge_log.warn(source, "its glucose values lie hours apart, so they are read as finger sticks")
    return records.assign(
        kind=records.kind.mask(
            (records.kind == Channel.GLUCOSE) & records.source.isin(meters), Channel.FINGERSTICK.value
        )
    )


def merge_glucose(
    readings: pd.DataFrame, clock_changes: pd.DataFrame, on_utc: bool, merge_log: MergeLog
) -> pd.DataFrame:
    """The readings in time order. Where streams overlap, the longest wins, and the others fill its gaps."""
    # Keep the jumps apart from the flagged readings, which another file's copies may replace.
    jumps_s = [readings.time_s[readings["flags"] & int(Flag.CLOCK_JUMP) != 0].to_numpy()]
    test_s = readings.time_s[readings["flags"] & int(Flag.TEST_START) != 0]
    merged = readings[:0]
    for own in _by_stream(readings):
        own, went_back_s = _one_stream(own, merge_log)
        merged = _fill_gaps(merged, own, merge_log)
        jumps_s.append(went_back_s)

    changes = clock_changes[clock_changes.value.abs() >= MIN_CLOCK_CHANGE_S]
    jumps_s += [changes.time_s.to_numpy(), (changes.time_s - changes.value.clip(upper=0)).to_numpy(np.int64)]
    time_s = merged.time_s.to_numpy()
    jumps = _first_at_or_after(time_s, np.concatenate(jumps_s)) | (False if on_utc else after_skipped_hour(time_s))
    merge_log.note("warning", "the clock jumps before this reading, so no window spans it", merged[jumps])
    starts_test = _first_at_or_after(time_s, test_s.nsmallest(1).to_numpy())
    beyond_range = merged["flags"] & int(Flag.LOW | Flag.HIGH)
    return merged.assign(flags=beyond_range | jumps * int(Flag.CLOCK_JUMP) | starts_test * int(Flag.TEST_START))


def _by_stream(readings: pd.DataFrame) -> list[pd.DataFrame]:
    """The readings of each app or device in each file, the longest first."""
    streams = []
    for own in by_source(readings):
        codes = pd.factorize(own.uploader)[0]
        # An app may put a changing detail, such as its battery's charge, into its name.
        ranks = np.argsort(np.argsort(-np.bincount(codes), kind="stable")).clip(max=MAX_STREAMS)
        streams += [stream for _, stream in own.groupby(ranks[codes])]
    return sorted(streams, key=len, reverse=True)


def _first_at_or_after(time_s: Ints, moments_s: Ints) -> Mask:
    """Nothing comes before the very first reading, so it marks no boundary."""
    positions = np.searchsorted(time_s, moments_s)
    return np.isin(np.arange(len(time_s)), positions[positions > 0])


def _one_stream(readings: pd.DataFrame, merge_log: MergeLog) -> tuple[pd.DataFrame, Ints]:
    """Its readings in time order, and the times after which its clock had been set back."""
    if is_newest_first(readings.time_s.to_numpy()):
        readings = readings[::-1]
    readings = merge_log.drop_repeats(readings, Channel.GLUCOSE)
    starts = np.flatnonzero(np.diff(readings.time_s, prepend=-np.inf) <= -MIN_STEP_BACK_S)
    if len(starts) > max(3, len(readings) // 200):
        starts = starts[:0]  # The rows are in no order at all.

    merged, went_back_s = readings[:0], []
    for start, end in zip([0, *starts], [*starts, len(readings)], strict=True):
        run = _in_order(readings[start:end], merge_log)
        reached_s = int(readings.time_s.iloc[start - 1])
        again = (run.time_s <= reached_s).to_numpy()
        if start and reached_s - run.time_s.iloc[0] <= MAX_STEP_BACK_S and _collides(merged, run[again]):
            run = merge_log.drop(run, again, "the clock was set back, and earlier readings have these times")
            went_back_s.append(reached_s + 1)
        merged = _fill_gaps(merged, run, merge_log)

    source = readings.source.iloc[0]
    filled = interpolated(merged.time_s.to_numpy(), merged.value.to_numpy(), merge_log.extracts[source].resampled)
    if filled.any():
        merge_log.warn(source, "glucose was interpolated upstream. Only real readings are kept, so no other is scored")
    return merge_log.drop(merged, filled, "interpolated, not measured"), np.array(went_back_s, np.int64)


def _in_order(readings: pd.DataFrame, merge_log: MergeLog) -> pd.DataFrame:
    readings = readings.sort_values("time_s", kind="stable")
    steps_s, values = np.diff(readings.time_s, prepend=-np.inf), readings.value.to_numpy()
    same_time = steps_s == 0
    if _disagree(values[same_time], np.roll(values, 1)[same_time], interval_s(readings.time_s.to_numpy()), True):
        raise _two_people(merge_log, readings.source.iloc[0], readings.source.iloc[0])
    readings = merge_log.drop(readings, same_time, f"another {Channel.GLUCOSE} value has the same time")
    echoes = (readings.time_s.diff() <= SAME_READING_S) & (readings.value.diff() == 0)
    readings = merge_log.drop(readings, echoes, "repeats the reading of a few seconds before")
    second_app = _of_second_app(readings.time_s.to_numpy())
    if merge_log.extracts[readings.source.iloc[0]].origin.format not in AS_PUBLISHED:
        return merge_log.drop(readings, second_app, OTHER_READING_KEPT)
    merge_log.note("warning", "the readings of two sensors or apps take turns, and both are kept", readings[second_app])
    return readings


def _of_second_app(time_s: Ints) -> Mask:
    """Where a file does not name its apps, two show as readings that take turns, each every 5 minutes."""
    takes_turns = np.abs(time_s[2:] - time_s[:-2] - APP_INTERVAL_S) <= JITTER_S
    runs = np.flatnonzero(np.diff(takes_turns, prepend=False, append=False)).reshape(-1, 2)
    unwanted, kept_s = np.zeros(len(time_s), bool), None
    for first, last in runs[runs[:, 1] - runs[:, 0] >= MIN_TURNS].tolist():
        # An app is known by its place within the 5 minutes. The one that was kept before is kept again.
        phases = (time_s[first : first + 2] - (kept_s or time_s[first])) / APP_INTERVAL_S
        kept = first + int(np.argmin(np.abs(phases - phases.round())))
        unwanted[first : last + 2] = True
        unwanted[kept : last + 2 : 2] = False
        kept_s = time_s[kept : last + 2 : 2][-1]
    return unwanted


def _collides(earlier: pd.DataFrame, later: pd.DataFrame) -> bool:
    """Whether the times collide. Late readings fill a gap, but those of a clock that was set back overlap others."""
    earlier_s, later_s = earlier.time_s.to_numpy(), later.time_s.to_numpy()
    distance_s = np.abs(earlier_s[nearest(earlier_s, later_s)] - later_s)
    return bool((distance_s <= interval_s(earlier_s) / 2).sum() >= 2)


def _fill_gaps(merged: pd.DataFrame, more: pd.DataFrame, merge_log: MergeLog) -> pd.DataFrame:
    if merged.empty or more.empty:
        return more if merged.empty else merged
    merged_s, more_s = merged.time_s.to_numpy(), more.time_s.to_numpy()
    beside = merged.iloc[nearest(merged_s, more_s)]
    step_s = min(interval_s(merged_s), interval_s(more_s)) if len(more) > 1 else interval_s(merged_s)
    covered = np.abs(beside.time_s.to_numpy() - more_s) <= step_s / 2
    theirs, own, source = beside.value.to_numpy(), more.value.to_numpy(), more.source.iloc[0]
    for other in beside.source[covered].unique():
        pairs = covered & (beside.source.to_numpy() == other)
        are_two_apps = other == source and beside.uploader[pairs].iloc[0] != more.uploader.iloc[0]
        if _disagree(theirs[pairs], own[pairs], interval_s(more_s[pairs]), other == source, are_two_apps):
            raise _two_people(merge_log, other, source)
    apart = np.minimum(np.abs(theirs - own), np.abs(np.interp(more_s, merged_s, merged.value) - own))[covered]
    if len(apart) >= MIN_TURNS and np.median(apart) > SAME_CALIBRATION_MG_DL:
        # Another calibration would make a zigzag, so it fills only real gaps. A live stream may be about to go on.
        is_due = more_s[-1] - merged_s[-1] <= interval_s(merged_s)
        edges_s = np.concatenate([[-np.inf], merged_s, [more_s[-1] + 1 if is_due else np.inf]])
        covered |= np.diff(edges_s)[np.searchsorted(merged_s, more_s, "right")] <= SENSOR_INTERVALS_S[1] + JITTER_S
    same = covered & (np.abs(theirs - own) < 1)
    merge_log.note("dropped", f"repeats an identical {Channel.GLUCOSE} record", more[same])
    merge_log.note("dropped", OTHER_READING_KEPT, more[covered & ~same])
    return pd.concat([merged, more[~covered]]).sort_values("time_s")


def _disagree(one: Floats, other: Floats, step_s: float, in_one_file: bool, are_two_apps: bool = False) -> bool:
    overlap_s = len(one) * step_s
    if overlap_s < (LONG_OVERLAP_S if in_one_file else MIN_OVERLAP_S):
        return False
    apart = np.abs(one - other)
    varied = overlap_s >= LONG_OVERLAP_S and min(one.std(), other.std()) > DISAGREEMENT_MG_DL / 2
    correlation = np.corrcoef(one, other)[0, 1] if varied else np.nan
    if np.median(apart) > DISAGREEMENT_MG_DL and np.median(2 * apart / (one + other)) > DISAGREEMENT_SHARE:
        # Two apps may calibrate one sensor that far apart.
        return not (are_two_apps and correlation > 0.8)
    # Two people with good control have similar levels, but their glucose does not move together.
    return bool(np.median(apart) > DISAGREEMENT_MG_DL / 2 and correlation < 0.3)


def _two_people(merge_log: MergeLog, one: int, other: int) -> GlucofedError:
    if one == other:
        return GlucofedError(
            f"{merge_log.file(one)}: it holds readings that plainly disagree over the same hours, probably of several "
            "people. Name the column that tells them apart with --column patient=NAME."
        )
    return GlucofedError(
        f"{merge_log.file(one)} and {merge_log.file(other)} plainly disagree over the same hours, so they are "
        "probably two people, or their clocks differ. Read them with --cohort, or pick one with --patient."
    )
