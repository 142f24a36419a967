"""One reader for each format, chosen by what a file holds rather than by its name."""

from collections import defaultdict
from dataclasses import dataclass, replace

import pandas as pd

from glucofed.records.extract import Extract
from glucofed.records.notes import Note
from glucofed.records.options import ReadOptions
from glucofed.records.readers import (
    azt1d,
    carelink,
    clarity,
    fitbit,
    hupa_ucm,
    libre,
    mysugr,
    nightscout,
    ohio,
    ordinary,
    t1d_uom,
    tidepool,
)
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format
from glucofed.records.tables.load import load_tables
from glucofed.records.tables.source import Source
from glucofed.records.tables.table import Header, from_spreadsheet_text, header_key

FORMATS = (
    clarity.FORMAT,
    libre.READER_FORMAT,
    libre.VIEW_FORMAT,
    carelink.FORMAT,
    *nightscout.FORMATS,
    tidepool.FORMAT,
    mysugr.FORMAT,
    fitbit.FORMAT,
    ohio.FORMAT,
    hupa_ucm.FORMAT,
    t1d_uom.FORMAT,
    azt1d.FORMAT,
)


@dataclass(frozen=True)
class Contents:
    """A file's records, each under the patient that a column names or under None, and its columns' titles."""

    extracts: list[tuple[str | None, Extract]]
    titles: set[str]


def read_source(source: Source, options: ReadOptions) -> Contents:
    ordinary_formats = ordinary.formats(options)
    named = {header_key(title) for role, title in options.columns.items() if role in ("glucose", "time")}

    def format_of(header: Header) -> Format | None:
        # If the user named this table's glucose or time column, try it as an ordinary table first.
        known = (*ordinary_formats, *FORMATS) if named.intersection(header) else (*FORMATS, *ordinary_formats)
        return next((each for each in known if each.is_header(header)), None)

    tables, unknown_sheets = load_tables(source, lambda header: format_of(header) is not None)
    if not tables:
        missing = f"it lacks a time column or '{title}'" if (title := options.columns.get("glucose")) else None
        raise source.unrecognised(
            f"not a format that glucofed reads{f', and {missing}' if missing else ''}. If it is a table of times and "
            "glucose, name its columns with --column time=NAME --column glucose=NAME."
        )
    contents = Contents([], {title for table in tables for title in table.header})
    for table in tables:
        file, known = Extractor(table, options), format_of(table.header)
        assert known is not None
        known.read(file)
        extract = file.finish(known.name)
        passed_over = (Note(sheet, "warning", "not read: no table is recognised in it") for sheet in unknown_sheets)
        contents.extracts.extend(_by_patient(file, replace(extract, notes=(*extract.notes, *passed_over))))
    return contents


def _by_patient(file: Extractor, extract: Extract) -> list[tuple[str | None, Extract]]:
    patient_of_row = file.text(file.patient_column)
    if (patient_of_row == "").all():
        return [(None, extract)]
    owners = patient_of_row.loc[extract.records.row]
    if (unnamed := owners == "").any():
        raise file.error(f"row {unnamed.idxmax()} names no patient. Fill in the patient column on every row.")
    notes: dict[str, list[Note]] = defaultdict(list)
    for note in extract.notes:
        noted: pd.Series[str] = patient_of_row.loc[list(note.rows)]
        for patient, rows in noted.groupby(noted):
            notes[str(patient)].append(replace(note, rows=tuple(rows.index)))
    of_whole_file = [note for note in extract.notes if not note.rows]
    records = {str(patient): own for patient, own in extract.records.groupby(owners.to_numpy())}
    return [
        (
            from_spreadsheet_text(patient),
            replace(
                extract, records=records.get(patient, extract.records[:0]), notes=(*of_whole_file, *notes[patient])
            ),
        )
        for patient in filter(None, patient_of_row.unique())
    ]
