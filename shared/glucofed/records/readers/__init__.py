"""One reader for each format, chosen by what a file holds rather than by its name."""

import re
from dataclasses import dataclass, replace

from glucofed.records.extract import Extract
from glucofed.records.notes import Note
from glucofed.records.options import DateOrder, ReadOptions
from glucofed.records.readers import (
    apple_health,
    carelink,
    clarity,
    data_sets,
    descriptions,
    fitbit,
    glooko,
    jaeb,
    juggluco,
    libre,
    mysugr,
    nightscout,
    nightscout_profile,
    ohio,
    ordinary,
    shanghai,
    tandem,
    tidepool,
)
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format
from glucofed.records.readers.open_cell import without_cut_reading
from glucofed.records.readers.owners import by_patient
from glucofed.records.readers.registered import converted
from glucofed.records.readers.unread import is_in_use, unknown_table_note, warn_of_unrecognised
from glucofed.records.tables.load import load_tables
from glucofed.records.tables.source import Source
from glucofed.records.tables.table import Header, header_key

FORMATS = (
    clarity.FORMAT,
    libre.READER_FORMAT,
    libre.VIEW_FORMAT,
    carelink.FORMAT,
    *nightscout.FORMATS,
    nightscout_profile.FORMAT,
    tidepool.FORMAT,
    mysugr.FORMAT,
    fitbit.FORMAT,
    ohio.FORMAT,
    *data_sets.FORMATS,
    *tandem.FORMATS,
    *descriptions.FORMATS,
    *juggluco.FORMATS,
    apple_health.FORMAT,
    shanghai.FORMAT,
    jaeb.FORMAT,
)
# The formats whose export is several files, all with one order of day and month.
SPLIT_FORMATS = {glooko.NAME}


@dataclass(frozen=True)
class Contents:
    """A file's records, each under the patient that a column names or under None, and titles for `--column`."""

    extracts: list[tuple[str | None, Extract]]
    titles: set[str]
    # The order of its dates, by format, where they showed one.
    date_orders: dict[str, DateOrder]


def read_source(source: Source, options: ReadOptions) -> Contents:
    registered_name, source = converted(source) or (None, source)
    own_formats, ordinary_formats = (*glooko.formats(source), *FORMATS), ordinary.formats(options)
    wanted = set(map(header_key, options.columns.values()))
    named = {header_key(title) for role, title in options.columns.items() if role in ("glucose", "time")}

    def format_of(header: Header, sheet_title: str = "") -> Format | None:
        # If the user named this table's glucose or time column, try it as an ordinary table first.
        known = (*ordinary_formats, *own_formats) if named.intersection(header) else (*own_formats, *ordinary_formats)
        on_sheet = (one for one in known if re.fullmatch(one.sheet_title, sheet_title, re.IGNORECASE))
        return next((one for one in on_sheet if one.is_header(header)), None)

    tables, unknown_sheets = load_tables(source, lambda header: format_of(header) is not None)
    if not tables:
        missing = f"it lacks a time column or '{title}'" if (title := options.columns.get("glucose")) else None
        raise source.unrecognised(
            f"not a format that glucofed reads{f', and {missing}' if missing else ''}. If it is a table of times and "
            "glucose, name its columns with --column time=NAME --column glucose=NAME."
        )
    contents = Contents([], set(), {})
    passed_over = [
        Note(sheet.name, "warning", "not read: no table is recognised in it", is_about_doses=sheet.mentions_doses)
        for sheet in unknown_sheets
    ]
    formats = [format_of(table.header, table.source.sheet_title) for table in tables]
    unknown = (table for table, known in zip(tables, formats, strict=True) if known is None)
    passed_over += [unknown_table_note(table) for table in unknown if len(table.rows)]
    for table, known in zip(tables, formats, strict=True):
        if known is None:
            continue
        file = Extractor(table, options)
        known.read(file)
        if known.unused is not None:
            warn_of_unrecognised(file, table.header, known.unused)
        if options.columns:
            contents.titles.update(key for at, key in enumerate(table.header) if key in wanted or is_in_use(table, at))
        extract = file.finish(registered_name or known.name)
        for patient, own in by_patient(file, replace(extract, notes=(*extract.notes, *passed_over))):
            contents.extracts.append((patient, without_cut_reading(own)))
        if file.date_order:
            contents.date_orders[known.name] = file.date_order
    return contents
