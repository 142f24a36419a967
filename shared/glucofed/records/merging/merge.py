"""The order in which a patient's extracts become a `Timeline`."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.channels import ACTIVITY, AMOUNTS, Channel, Event, Flag
from glucofed.records.extract import Extract
from glucofed.records.merging.activity import merge_activity
from glucofed.records.merging.basal import merge_basal
from glucofed.records.merging.calculator import without_copied_readings, without_restarts
from glucofed.records.merging.clock import on_one_axis
from glucofed.records.merging.future import MAX_STRAY_ROWS, future_records
from glucofed.records.merging.glucose import merge_glucose, with_meters_apart
from glucofed.records.merging.identity import check_one_person
from glucofed.records.merging.logs import SAME_ENTRY_WITHIN_S, corrected_carbs, merge_entries
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.merging.repeats import without_repeated_history
from glucofed.records.notes import are_stray
from glucofed.records.timeline import Series, Timeline, flagged_at
from glucofed.records.units import DAY_S
from glucofed.utils.arrays import Mask

YEAR_S = 366 * DAY_S
MAX_SPAN_YEARS = 30


def merge(patient: str, extracts: Sequence[Extract], zone: ZoneInfo | None) -> Timeline:
    merge_log = MergeLog(extracts)
    profiles = [profile for extract in extracts for profile in extract.profiles]
    latest = max(profiles, key=lambda profile: profile.start_utc_s, default=None)
    records = pd.concat([each.records.assign(source=at) for at, each in enumerate(extracts)], ignore_index=True)
    records, clock = on_one_axis(records, zone or (latest.default.zone if latest else None), merge_log)
    is_clock_change = records.kind == Event.CLOCK_CHANGE
    clock_changes, records = records[is_clock_change], records[~is_clock_change]
    is_future, future = future_records(records, clock.on_utc, merge_log)
    records = with_meters_apart(_without_strays(records, is_future, merge_log), merge_log)
    check_one_person(records, merge_log)
    by_kind = {str(kind): own for kind, own in records.groupby("kind")}
    for channel in (Channel.GLUCOSE, Channel.BOLUS, Channel.CARBS):
        if channel in by_kind:
            by_kind[channel] = without_repeated_history(channel, by_kind[channel], merge_log)

    channels, flags = {}, Series()
    if Channel.GLUCOSE in by_kind:
        readings = merge_glucose(by_kind[Channel.GLUCOSE], clock_changes, clock.on_utc, merge_log)
        flagged = readings[readings["flags"] != 0]
        # Without a copy, a column would keep the whole table in memory.
        channels[Channel.GLUCOSE] = Series(readings.time_s.to_numpy(copy=True), readings.value.to_numpy(copy=True))
        flags = Series(flagged.time_s.to_numpy(), flagged["flags"].to_numpy(np.float64))
        if Channel.FINGERSTICK in by_kind:
            pricked = by_kind[Channel.FINGERSTICK]
            by_kind[Channel.FINGERSTICK] = without_copied_readings(pricked, channels[Channel.GLUCOSE], merge_log)
    if Channel.CARBS in by_kind and Channel.BOLUS in by_kind:
        by_kind[Channel.CARBS] = without_restarts(by_kind[Channel.CARBS], by_kind[Channel.BOLUS], merge_log)
    periods_s = records.groupby("source").time_s.agg(["min", "max"]).reindex(range(len(extracts))).to_numpy(float)
    for channel in (*SAME_ENTRY_WITHIN_S, *sorted(ACTIVITY)):
        if (own := by_kind.get(channel)) is not None:
            own = (
                merge_activity(channel, own, merge_log)
                if channel in ACTIVITY
                else merge_entries(channel, own, periods_s, merge_log)
            )
            channels[channel] = _series(channel, own, merge_log)
    if (corrections := by_kind.get(Event.CARB_CORRECTION)) is not None:
        channels[Channel.CARBS] = corrected_carbs(channels.get(Channel.CARBS, Series()), corrections, merge_log)
    first_s = latest.start_utc_s if latest else 0
    # A profile on its own gives one day of its programme.
    period_s = (records.time_s.min(), records.time_s.max()) if len(records) else (first_s, first_s + DAY_S)
    channels[Channel.BASAL], basal_ends_s, from_totals_s = merge_basal(records, period_s, clock, merge_log)
    flags = flagged_at(flags, from_totals_s, Flag.DAY_TOTAL)

    if not (channels := {channel: channels[channel] for channel in Channel if len(channels.get(channel, ()))}):
        names = ", ".join(extract.origin.file for extract in extracts[:5])
        raise GlucofedError(f"no usable records in {names}" + (f" ({merge_log.notes[0]})." if merge_log.notes else "."))
    offsets = clock.changes(np.sort(np.concatenate([series.time_s for series in channels.values()])))
    files = tuple(dict.fromkeys(extract.origin for extract in extracts))
    return Timeline(patient, channels, offsets, flags, merge_log.notes, files, basal_ends_s, future)


def _without_strays(records: pd.DataFrame, is_future: Mask, merge_log: MergeLog) -> pd.DataFrame:
    """The sensor's record says when the patient was followed. A date far outside it is a typing error."""
    if records.empty:
        return records
    time_s, is_reading = records.time_s.to_numpy(), (records.kind == Channel.GLUCOSE).to_numpy() & ~is_future
    anchors_s = np.sort(time_s[is_reading if is_reading.any() else ~is_future])
    groups = np.split(anchors_s, np.flatnonzero(np.diff(anchors_s) > YEAR_S) + 1)
    # A few rows are not enough to be a record of their own.
    followed = [each for each in groups if len(each) > MAX_STRAY_ROWS or not are_stray(len(each), len(anchors_s))]
    first_s, last_s = (followed or groups)[0][0], (followed or groups)[-1][-1]
    if last_s - first_s > MAX_SPAN_YEARS * YEAR_S:
        first, last = (merge_log.place(records[time_s == each].iloc[0]) for each in (first_s, last_s))
        raise GlucofedError(
            f"the records span more than the limit of {MAX_SPAN_YEARS} years. Check the dates in {first} and {last}."
        )
    stray = (time_s < first_s - YEAR_S) | (time_s > last_s + YEAR_S)
    merge_log.note("dropped", "dated over a year outside the sensor's record", records[stray])
    return records[~stray & ~is_future] if (stray | is_future).any() else records


def _series(channel: Channel, records: pd.DataFrame, merge_log: MergeLog) -> Series:
    if channel not in AMOUNTS:
        records = merge_log.drop(records, records.duplicated("time_s"), f"another {channel} value has the same time")
    totals = records.groupby("time_s").value.sum()
    return Series(totals.index.to_numpy(np.int64), totals.to_numpy(np.float64))
