"""The one table loader. The content of a file, never its name, says how it is opened."""

import re

from glucofed.records.tables.delimited import delimited_tables
from glucofed.records.tables.nested import json_tables, xml_tables
from glucofed.records.tables.source import Source
from glucofed.records.tables.table import IsHeader, Table
from glucofed.records.tables.workbook import is_workbook, sheets

JSON_START = re.compile(r'\s*(?:\[\s*(?:[{\[\]]|\Z)|\{\s*(?:["}]|\Z))')
XML_START = re.compile(r"\s*<[?!A-Za-z]")


def load_tables(source: Source, is_header: IsHeader) -> tuple[list[Table], list[str]]:
    """The tables whose header is known, and the names of the sheets of a workbook that hold none."""
    if is_workbook(source.data):
        by_sheet = {sheet.name: delimited_tables(sheet, is_header) for sheet in sheets(source)}
        unknown = [name for name, tables in by_sheet.items() if not tables]
        return [table for tables in by_sheet.values() for table in tables], unknown
    for start, load in ((JSON_START, json_tables), (XML_START, xml_tables)):
        if start.match(source.text):
            return [table for table in load(source) if is_header(table.header)], []
    return delimited_tables(source, is_header), []
