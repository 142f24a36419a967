"""A last cell without its newline. Many whole files end so, but one that was cut there turns 401 into 40."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from glucofed.records.channels import Channel
from glucofed.records.extract import Extract
from glucofed.records.notes import Note
from glucofed.records.timeline import MAX_GAP_MIN
from glucofed.records.units import MG_DL_PER_MMOL_L, MINUTE_S

CUT_OFF = "the file seems cut off in its last cell. Export it again, or end it with a line break if it is whole"
NUMBER = re.compile(r"\d{1,9}(?:[.,]\d{0,20})?")
# The reading before is then nearer to ten times the value than to the value itself.
MIN_FALL_FACTOR = 5.5


def without_cut_reading(extract: Extract) -> Extract:
    """No sensor's glucose falls to a tenth between two readings."""
    last = from_open_cell(extract)
    if not (last.kind == Channel.GLUCOSE).any():
        return extract
    readings = extract.records[extract.records.kind == Channel.GLUCOSE].sort_values("row")
    time_s, value = readings.utc_s.fillna(readings.wall_s).to_numpy()[-2:], readings.value.to_numpy()[-2:]
    is_cut = np.ptp(time_s) <= MAX_GAP_MIN * MINUTE_S and value[0] > MIN_FALL_FACTOR * value[-1]
    return without_last_row(extract) if is_cut else extract


def without_last_row(extract: Extract) -> Extract:
    assert extract.text_end is not None
    is_last = extract.records.row == extract.text_end.row
    if not is_last.any():
        return extract
    note = Note(extract.origin.file, "set aside", CUT_OFF, (extract.text_end.row,))
    return replace(extract, records=extract.records[~is_last], notes=(*extract.notes, note))


def open_number(extract: Extract) -> str | None:
    """The last cell, with a decimal point, if it is a number that might have gone on."""
    cell = extract.text_end and extract.text_end.open_cell
    return cell.replace(",", ".") if cell and NUMBER.fullmatch(cell) else None


def from_open_cell(extract: Extract) -> pd.DataFrame:
    """The records that have the value of that number."""
    if extract.text_end is None or (number := open_number(extract)) is None:
        return extract.records[:0]
    last = extract.records[extract.records.row == extract.text_end.row]
    return last[np.isclose(last.value.to_numpy()[:, None], float(number) * np.array([1, MG_DL_PER_MMOL_L])).any(axis=1)]
