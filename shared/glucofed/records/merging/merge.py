"""The order in which a patient's extracts become a `Timeline`."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.channels import ACTIVITY, AMOUNTS, Channel, Event
from glucofed.records.extract import Extract
from glucofed.records.merging.activity import merge_activity
from glucofed.records.merging.basal import merge_basal
from glucofed.records.merging.clock import on_one_axis
from glucofed.records.merging.glucose import merge_glucose
from glucofed.records.merging.logs import SAME_ENTRY_WITHIN_S, merge_entries
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S

YEAR_S = 366 * DAY_S
MAX_SPAN_YEARS = 30


def merge(patient: str, extracts: Sequence[Extract], zone: ZoneInfo | None) -> Timeline:
    merge_log = MergeLog(extracts)
    schedules = [schedule for extract in extracts for schedule in extract.schedules]
    latest = max(schedules, key=lambda schedule: schedule.start_utc_s, default=None)
    records = pd.concat([each.records.assign(source=at) for at, each in enumerate(extracts)], ignore_index=True)
    records, clock = on_one_axis(records, zone or (latest.zone if latest else None), merge_log)
    is_clock_change = records.kind == Event.CLOCK_CHANGE
    clock_changes, records = records[is_clock_change], _without_strays(records[~is_clock_change], merge_log)

    channels, flags = {}, Series()
    if len(readings := records[records.kind == Channel.GLUCOSE]):
        readings = merge_glucose(readings, clock_changes, clock.on_utc, merge_log)
        flagged = readings[readings["flags"] != 0]
        channels[Channel.GLUCOSE] = Series(readings.time_s.to_numpy(), readings.value.to_numpy())
        flags = Series(flagged.time_s.to_numpy(), flagged["flags"].to_numpy(np.float64))
    periods_s = records.groupby("source").time_s.agg(["min", "max"]).reindex(range(len(extracts))).to_numpy(np.float64)
    for channel in (*SAME_ENTRY_WITHIN_S, *sorted(ACTIVITY)):
        if len(own := records[records.kind == channel]):
            own = (
                merge_activity(channel, own, merge_log)
                if channel in ACTIVITY
                else merge_entries(channel, own, periods_s, merge_log)
            )
            channels[channel] = _series(channel, own, merge_log)
    if len(records):
        channels[Channel.BASAL] = merge_basal(records, (records.time_s.min(), records.time_s.max()), clock, merge_log)
    elif latest:  # A profile on its own gives one day of its programme.
        channels[Channel.BASAL] = merge_basal(
            records, (latest.start_utc_s, latest.start_utc_s + DAY_S), clock, merge_log
        )

    if not (channels := {channel: channels[channel] for channel in Channel if len(channels.get(channel, ()))}):
        names = ", ".join(extract.origin.file for extract in extracts[:5])
        raise GlucofedError(f"no usable records in {names}" + (f" ({merge_log.notes[0]})." if merge_log.notes else "."))
    offsets = clock.changes(np.sort(np.concatenate([series.time_s for series in channels.values()])))
    files = tuple(dict.fromkeys(extract.origin for extract in extracts))
    return Timeline(patient, channels, offsets, flags, merge_log.notes, files)


def _without_strays(records: pd.DataFrame, merge_log: MergeLog) -> pd.DataFrame:
    """The sensor's record says when the patient was followed. A date far outside it is a typing error."""
    if records.empty:
        return records
    readings = records[records.kind == Channel.GLUCOSE]
    anchors = readings if len(readings) else records
    first, last = anchors.iloc[anchors.time_s.argmin()], anchors.iloc[anchors.time_s.argmax()]
    if last.time_s - first.time_s > MAX_SPAN_YEARS * YEAR_S:
        raise GlucofedError(
            f"the records span more than the limit of {MAX_SPAN_YEARS} years. "
            f"Check the dates in {merge_log.place(first)} and {merge_log.place(last)}."
        )
    stray = ~records.time_s.between(first.time_s - YEAR_S, last.time_s + YEAR_S)
    return merge_log.drop(records, stray, "dated over a year outside the sensor's record")


def _series(channel: Channel, records: pd.DataFrame, merge_log: MergeLog) -> Series:
    if channel not in AMOUNTS:
        records = merge_log.drop(records, records.duplicated("time_s"), f"another {channel} value has the same time")
    totals = records.groupby("time_s").value.sum()
    return Series(totals.index.to_numpy(np.int64), totals.to_numpy(np.float64))
