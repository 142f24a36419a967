"""The sheets of an xlsx workbook, as the CSV that the rest of the loader reads."""

import csv
import io
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from glucofed.records.tables.archive import ZIP_START, open_zip, read_member
from glucofed.records.tables.source import Source
from glucofed.records.tables.table import check_size

WORKBOOK_PART = "xl/workbook.xml"
COLUMN_LETTERS = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]+)\d""")
ROW_NUMBER = re.compile(rb"""\sr\s*=\s*["'][A-Za-z]*(\d{1,18})""")


def is_workbook(data: bytes) -> bool:
    return data.startswith(ZIP_START) and WORKBOOK_PART.encode() in data


def sheets(source: Source) -> Iterator[Source]:
    """Each sheet that is not blank. Formulas are not run: a cell gives the value that was saved with it."""
    _check_extent(source)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(source.data))
        for number, title in enumerate(book.sheet_names, start=1):
            if rows := book.get_sheet_by_name(title).to_python(skip_empty_area=False):
                text = io.StringIO()
                csv.writer(text).writerows([_as_text(cell) for cell in row] for row in rows)
                # A sheet's title may be the patient's name.
                name = source.name if len(book.sheet_names) == 1 else f"{source.name} [sheet {number}]"
                yield Source(name, text.getvalue().encode())
    except CalamineError:
        raise source.error("the workbook is damaged or locked. Save it again, or as CSV.") from None


def _check_extent(source: Source) -> None:
    """A sheet is loaded as a dense grid, which a single far-off cell would blow up."""
    with open_zip(source.name, io.BytesIO(source.data)) as archive:
        for member in archive.infolist():
            part = read_member(source.name, archive, member)
            if b"sheetData" in part:
                last_column = max(set(COLUMN_LETTERS.findall(part)), key=_column_number, default=b"A")
                check_size(source, max(map(int, set(ROW_NUMBER.findall(part))), default=1), _column_number(last_column))


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(letters[:8].upper()[::-1]))


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else repr(cell)
    if isinstance(cell, datetime):  # Excel stores fractions of a day, which can fall just short of the second.
        return (cell + timedelta(milliseconds=5)).isoformat(timespec="seconds")
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return " ".join(str(cell).split())
