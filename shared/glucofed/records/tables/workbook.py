"""The sheets of an xlsx, xls or ods workbook, as the CSV that the rest of the loader reads."""

import io
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import python_calamine

from glucofed.records.tables import workbook_process
from glucofed.records.tables.archive import (
    MAX_FILE_BYTES,
    ZIP_START,
    check_file_size,
    check_unzipped,
    open_zip,
    unzipping,
)
from glucofed.records.tables.source import Source
from glucofed.records.tables.table import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, check_size

XLS_START = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
# Word's files and Outlook's begin as an xls does, but have no stream of this name.
XLS_STREAMS = ("Workbook".encode("utf-16-le"), "Book\0".encode("utf-16-le"))
ODS_TYPE = b"application/vnd.oasis.opendocument.spreadsheet"


@dataclass(frozen=True)
class Sheet:
    source: Source
    is_visible: bool


def is_workbook(source: Source) -> bool:
    if source.data.startswith(XLS_START):
        return any(name in source.data for name in XLS_STREAMS)
    if not source.data.startswith(ZIP_START):
        return False
    with open_zip(source.name, io.BytesIO(source.data)) as archive, unzipping(source.name):
        if "mimetype" not in archive.namelist():
            return "xl/workbook.xml" in archive.namelist()
        with archive.open("mimetype") as stream:
            return stream.read(len(ODS_TYPE)) == ODS_TYPE


def sheets(source: Source) -> list[Sheet]:
    """Each sheet that is not blank. Formulas are not run: a cell gives the value that was saved with it."""
    if source.data.startswith(ZIP_START):
        with open_zip(source.name, io.BytesIO(source.data)) as archive:
            sizes_bytes = [member.file_size for member in archive.infolist()]
        check_unzipped(source.name, sizes_bytes)
        check_file_size(source.name, max(sizes_bytes, default=0))
    output, found = io.BytesIO(_converted(source)), []
    while line := output.readline():
        is_visible, rows, columns, size_bytes = map(int, line.split())
        check_size(source, rows, columns)
        title = output.readline().decode().strip()
        found.append((output.read(size_bytes), title, bool(is_visible)))
    # A sheet's title may be the patient's name.
    return [
        Sheet(Source(source.name if len(found) == 1 else f"{source.name} [sheet {number}]", data, title), is_visible)
        for number, (data, title, is_visible) in enumerate(found, start=1)
        if data.strip()
    ]


def _converted(source: Source) -> bytes:
    # Without `site`, Python starts in a hundredth of a second, but has to be told where the parser is.
    arguments = (Path(python_calamine.__file__).parents[1], MAX_CELLS, MAX_FILE_BYTES)
    command = [sys.executable, "-I", "-S", workbook_process.__file__, *map(str, arguments)]
    result = subprocess.run(command, input=source.data, capture_output=True, check=False)
    # The parser does not tell a damaged workbook from one that is too large.
    if result.returncode:
        raise source.error(
            f"the workbook is damaged or locked, or past the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns, "
            f"{MAX_CELLS:,} cells or {MAX_FILE_BYTES >> 20} MB of text. Save its table as CSV."
        )
    return result.stdout
