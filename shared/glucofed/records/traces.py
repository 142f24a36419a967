"""The table of a sensor's raw currents and of blood references, as the delay study reads it."""

from enum import StrEnum

import numpy as np
import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.layout import FRAME_NAME, Data, data_files
from glucofed.records.tables.load import load_tables
from glucofed.records.tables.numbers import parse_numbers
from glucofed.records.tables.table import Table, from_spreadsheet_text

COLUMNS = ("subject", "analyte", "minute", "signal", "second", "value")
BLOOD, GAIN = "blood", "gain"


class Analyte(StrEnum):
    GLUCOSE = "glucose"
    KETONE = "ketone"


CURRENTS = {Analyte.GLUCOSE: ("current",), Analyte.KETONE: ("preoxidation", "detection")}


def read_traces(data: Data) -> pd.DataFrame:
    """A file, a folder of them or a DataFrame, with the `COLUMNS`. Any row that cannot be used is an error."""
    frames: list[pd.DataFrame] = []
    for file in data_files(data):
        source = file.open()
        tables, _ = load_tables(source, lambda header: len({*header} & {*COLUMNS}) >= 2)
        if not tables:
            raise source.error(f"this is no table of traces, which has the columns {', '.join(COLUMNS)}.")
        frames += map(_frame, tables)
    if all(frame.empty for frame in frames):
        raise GlucofedError(f"No traces in {FRAME_NAME if isinstance(data, pd.DataFrame) else data}.")
    return pd.concat(frames, ignore_index=True).drop_duplicates()


def _frame(table: Table) -> pd.DataFrame:
    if wrong := [name for name in COLUMNS if list(table.header).count(name) != 1]:
        lacks = "lacks" if wrong[0] not in table.header else "repeats"
        raise table.source.error(f"it {lacks} the column '{wrong[0]}'. A table of traces has {', '.join(COLUMNS)}.")
    text = pd.DataFrame({name: table.column(list(table.header).index(name)) for name in COLUMNS})
    text = text[(text != "").any(axis="columns")]
    rows = text.assign(
        subject=text.subject.map({each: from_spreadsheet_text(each) for each in text.subject.unique()}),
        analyte=text.analyte.str.lower(),
        signal=text.signal.str.lower(),
        **{name: parse_numbers(text[name], table.commas_are_decimal) for name in ("minute", "second", "value")},
    )
    signals = [f"{analyte} {signal}" for analyte, own in CURRENTS.items() for signal in (BLOOD, GAIN, *own)]
    is_trace = ~rows.signal.isin([BLOOD, GAIN])
    faults = {
        "subject": (rows.subject == "", "a name"),
        "analyte": (~rows.analyte.isin(list(Analyte)), " or ".join(Analyte)),
        "signal": (
            ~(rows.analyte + " " + rows.signal).isin(signals),
            "blood, gain, current for glucose, or preoxidation or detection for ketone",
        ),
        "minute": ((rows.signal != GAIN) & ~np.isfinite(rows.minute), "a number"),
        "second": (is_trace & ~np.isfinite(rows.second), "a number"),
        "value": (
            ~np.isfinite(rows.value) | (~is_trace & (rows.value <= 0)),
            "a number, and over 0 for blood and gain",
        ),
    }
    for column, (is_wrong, wanted) in faults.items():
        for row in rows.index[is_wrong][:1]:
            raise table.source.error(f"row {row} has {text[column][row][:40]!r} for {column}, which must be {wanted}.")
    return rows
