"""Whose each row is: by the table's column for the patient, or else by the signs of its one owner."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from glucofed.records.extract import Extract
from glucofed.records.notes import Note, are_stray
from glucofed.records.readers.extractor import Extractor
from glucofed.records.signs import signs_in
from glucofed.records.tables.table import from_spreadsheet_text

MAX_PATIENTS = 10_000
# cgmanalysis writes the record's first and last time under the id.
TIME_UNDER_ID = r"\d+[-/.]\d+[-/.]\d+[ T]\d\d?:\d\d.*"


def by_patient(file: Extractor, extract: Extract) -> list[tuple[str | None, Extract]]:
    """The extract's records and notes for each patient, or under None if the table names nobody."""
    if file.patient_column is None or ((patient_of_row := _patient_of_row(file)) == "").all():
        return [(None, replace(extract, signs=signs_in(file.table, extract.origin.format)))]
    codes, patients = pd.factorize(patient_of_row)
    if len(patients) > MAX_PATIENTS:
        raise file.error(f"it names more than the limit of {MAX_PATIENTS:,} patients. Split it up.")
    owners = codes[patient_of_row.index.get_indexer(pd.Index(extract.records.row))]
    for_all = [note for note in extract.notes if not note.rows or note.rows == file.table.broken_rows]
    notes: dict[str, list[Note]] = defaultdict(list)
    for note in (note for note in extract.notes if note not in for_all):
        noted: pd.Series[str] = patient_of_row.loc[list(note.rows)]
        for patient, rows in noted.groupby(noted):
            notes[str(patient)].append(replace(note, rows=tuple(rows.index)))
    if len(unnamed := np.unique(extract.records.row.to_numpy()[(patients == "")[owners]])):
        if not are_stray(len(unnamed), len(patient_of_row)):
            raise file.error(f"row {unnamed.min()} names no patient. Fill in the patient column on every row.")
        for_all.append(Note(extract.origin.file, "dropped", "the row names no patient", tuple(unnamed.tolist())))
    records = dict(list(extract.records.groupby(pd.Index(owners))))
    return [
        (
            from_spreadsheet_text(patient),
            replace(extract, records=records.get(code, extract.records[:0]), notes=(*for_all, *notes[patient])),
        )
        for code, patient in enumerate(patients)
        if patient
    ]


def _patient_of_row(file: Extractor) -> "pd.Series[str]":
    """An id that is written once, on a patient's first row, holds for the rows below it."""
    ids = file.text(file.patient_column)
    if not (ids == "").any():
        return ids
    written = ids.where(file.filled(file.patient_column) & ~file.matches(file.patient_column, TIME_UNDER_ID))
    is_written_once = written.dropna().is_unique and 2 * written.count() <= len(written)
    return written.ffill().fillna("") if is_written_once and written.count() else ids
