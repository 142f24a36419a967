"""The plain table: `time` and any of the channels, under their own names."""

from pathlib import Path

import pandas as pd

from glucofed.files import atomic
from glucofed.records.channels import Channel
from glucofed.records.extract import Extractor
from glucofed.records.readers.format import Format
from glucofed.records.table import Header
from glucofed.records.timeline import Timeline
from glucofed.records.units import GlucoseUnit


def _is_header(header: Header) -> bool:
    return "time" in header and any(channel in header for channel in Channel)


def _read(file: Extractor) -> None:
    stamps = file.stamps("time")
    for channel in filter(file.has, Channel):
        is_glucose = channel in (Channel.GLUCOSE, Channel.FINGERSTICK)
        file.add(
            channel, stamps, file.glucose_mg_dl(channel, GlucoseUnit.MG_DL) if is_glucose else file.numbers(channel)
        )
    for column in file.table.header:
        if column and column not in ("time", "patient", *Channel):
            file.warn(f"the column '{column}' is not one of the plain table's, and was not read")


def write_plain_table(timeline: Timeline, path: Path) -> None:
    columns = {c.value: pd.Series(timeline[c].value, timeline[c].time_s) for c in Channel if len(timeline[c])}
    table = pd.DataFrame(columns).sort_index()
    table.insert(0, "time", [timeline.to_datetime(time_s).isoformat() for time_s in table.index])
    table.insert(0, "patient", timeline.patient)
    with atomic(path) as draft:
        table.to_csv(draft, index=False)


FORMAT = Format("plain table", _is_header, _read)
