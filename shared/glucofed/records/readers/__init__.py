"""One reader for each format, chosen by what a file holds rather than by its name."""

from collections import defaultdict
from dataclasses import replace

import pandas as pd

from glucofed.records.extract import Extract, Extractor
from glucofed.records.notes import Note
from glucofed.records.options import ReadOptions
from glucofed.records.readers import azt1d, plain, t1d_uom
from glucofed.records.source import Source
from glucofed.records.table import load_table

FORMATS = (plain.FORMAT, t1d_uom.FORMAT, azt1d.FORMAT)


def read_source(source: Source, options: ReadOptions) -> dict[str | None, Extract]:
    """A file's records by patient, or under None if it has no `patient` column."""
    table = load_table(source, lambda header: any(known.is_header(header) for known in FORMATS))
    if table is None:
        raise source.error(
            f"not a format that glucofed reads ({', '.join(known.name for known in FORMATS)}). "
            "A plain table needs the columns time and glucose_mg_dl."
        )
    file = Extractor(table, options)
    next(known for known in FORMATS if known.is_header(table.header)).read(file)
    if not file.has("patient") or (file.text("patient") == "").all():
        return {None: file.finish()}
    patient_of_row = file.text("patient")
    if (unnamed := patient_of_row == "").any():
        raise source.error(f"row {unnamed.idxmax()} names no patient. Fill in the patient column on every row.")
    return _by_patient(file.finish(), patient_of_row)


def _by_patient(extract: Extract, patient_of_row: "pd.Series[str]") -> dict[str | None, Extract]:
    extracts: dict[str | None, Extract] = {}
    notes: dict[str, list[Note]] = defaultdict(list)
    for note in extract.notes:
        for patient, rows in patient_of_row.loc[list(note.rows)].groupby(patient_of_row):
            notes[str(patient)].append(replace(note, rows=tuple(rows.index)))
    of_whole_file = [note for note in extract.notes if not note.rows]
    for patient in patient_of_row.unique():
        extracts[patient] = Extract(extract.file, {}, (*of_whole_file, *notes[patient]))
    for channel, frame in extract.records.items():
        for owner, own in frame.groupby(patient_of_row.loc[frame.row].to_numpy()):
            extracts[str(owner)].records[channel] = own
    return extracts
