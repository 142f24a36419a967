"""From the extracts of one patient's files to a `Timeline` in which nothing is counted twice."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.channels import AMOUNTS, Channel
from glucofed.records.clock import offset_changes, to_utc, zone_offsets
from glucofed.records.extract import Extract
from glucofed.records.notes import Note
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S

YEAR_S = 366 * DAY_S
MAX_SPAN_YEARS = 30


def merge(patient: str, extracts: Sequence[Extract], zone: ZoneInfo | None) -> Timeline:
    notes = [note for extract in extracts for note in extract.notes]
    if not any(Channel.GLUCOSE in extract.records for extract in extracts):
        files = ", ".join(extract.file for extract in extracts[:5])
        raise GlucofedError(f"no usable sensor readings in {files}" + (f" ({notes[0]})." if notes else "."))
    records = pd.concat(
        [
            _on_axis(frame, zone).assign(file=extract.file, channel=channel.value)
            for extract in extracts
            for channel, frame in extract.records.items()
        ],
        ignore_index=True,
    )
    records = _without_strays(records, notes)
    channels = {
        Channel(str(channel)): _series(Channel(str(channel)), frame, notes)
        for channel, frame in records.groupby("channel")
    }
    return Timeline(patient, channels, _utc_offsets(records, zone), tuple(notes))


def _on_axis(frame: pd.DataFrame, zone: ZoneInfo | None) -> pd.DataFrame:
    time_s = frame.wall_s - frame.offset_s.fillna(0).astype(np.int64)
    if zone is not None and (unstated := frame.offset_s.isna()).any():
        time_s[unstated] = to_utc(frame.wall_s[unstated].to_numpy(), zone)
    return frame.assign(time_s=time_s)


def _utc_offsets(records: pd.DataFrame, zone: ZoneInfo | None) -> Series | None:
    time_s, stated = records.time_s.to_numpy(), records.offset_s.notna()
    if zone is not None:
        return offset_changes(time_s, zone_offsets(time_s, zone))
    if stated.all():
        return offset_changes(time_s, records.offset_s.to_numpy(np.int64))
    if stated.any():
        with_offset, without = records[stated].iloc[0], records[~stated].iloc[0]
        raise GlucofedError(
            f"{with_offset.file} (row {with_offset.row}) gives an offset from UTC but {without.file} "
            f"(row {without.row}) does not. Give the patient's zone with --timezone."
        )
    return None


def _without_strays(records: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    readings = records[records.channel == Channel.GLUCOSE].sort_values("time_s")
    first, last = readings.iloc[0], readings.iloc[-1]
    if last.time_s - first.time_s > MAX_SPAN_YEARS * YEAR_S:
        raise GlucofedError(
            f"the readings span more than the limit of {MAX_SPAN_YEARS} years. "
            f"Check the dates in {first.file} (row {first.row}) and {last.file} (row {last.row})."
        )
    stray = ~records.time_s.between(first.time_s - YEAR_S, last.time_s + YEAR_S)
    return _drop(records, stray, "dated over a year outside the sensor's record", notes)


def _series(channel: Channel, records: pd.DataFrame, notes: list[Note]) -> Series:
    # A rate set twice in one moment ends as the later setting; of any other record, the first stands.
    in_rank_order = records.iloc[::-1] if channel is Channel.BASAL else records
    repeated = in_rank_order.duplicated(["time_s", "value"])
    records = _drop(in_rank_order, repeated, f"repeats an identical {channel} record", notes)
    if channel not in AMOUNTS:
        records = _drop(records, records.duplicated("time_s"), f"another {channel} value has the same time", notes)
    totals = records.groupby("time_s").value.sum()
    return Series(totals.index.to_numpy(np.int64), totals.to_numpy(np.float64))


def _drop(records: pd.DataFrame, unwanted: "pd.Series[bool]", reason: str, notes: list[Note]) -> pd.DataFrame:
    for file, rows in records[unwanted].groupby("file").row:
        notes.append(Note(str(file), "dropped", reason, tuple(np.unique(rows).tolist())))
    return records[~unwanted]
