"""The one table loader. The content of a file, never its name, says how it is opened."""

import re
from dataclasses import replace

from glucofed.records.tables.archive import ZIP_START
from glucofed.records.tables.delimited import delimited_tables
from glucofed.records.tables.nested import json_tables, xml_tables
from glucofed.records.tables.parquet import PARQUET_START, parquet_tables
from glucofed.records.tables.source import Source
from glucofed.records.tables.table import IsHeader, Table
from glucofed.records.tables.workbook import XLS_START, is_workbook, sheets

JSON_START = re.compile(r'\s*(?:\[\s*(?:[{\[\]]|\Z)|\{\s*(?:["}]|\Z))')
NO_RECORDS = re.compile("settings|alarms", re.IGNORECASE)
XML_START = re.compile(r"\s*<[?!A-Za-z]")


def load_tables(source: Source, is_header: IsHeader) -> tuple[list[Table], list[Source]]:
    """The tables whose header is known, and a workbook's other sheets that may hold records."""
    if is_workbook(source):
        by_sheet = [(sheet, delimited_tables(sheet.source, is_header)) for sheet in sheets(source)]
        unknown = [sheet.source for sheet, tables in by_sheet if sheet.is_visible and not tables]
        unknown = [sheet for sheet in unknown if not NO_RECORDS.search(sheet.sheet_title)]
        return [replace(table, text_end=None) for _, tables in by_sheet for table in tables], unknown
    if source.data.startswith(ZIP_START):
        raise source.unrecognised("a document, or a zip inside a zip. Unzip it, or save it as CSV.")
    if source.data.startswith(XLS_START):
        raise source.unrecognised("a document, or a workbook that is locked or damaged. Save it as CSV.")
    if source.data.startswith(PARQUET_START):
        return parquet_tables(source, is_header), []
    for start, load in ((JSON_START, json_tables), (XML_START, xml_tables)):
        if start.match(source.text):
            return load(source, is_header), []
    return delimited_tables(source, is_header), []
