"""Turns a workbook on standard input into CSV on standard output. It runs as a script, and imports no glucofed.

A small workbook can ask the parser for any amount of memory, and the parser then aborts its process. So it gets a
process of its own, with limits. Each sheet is written as a line of four numbers (whether it is visible, its rows, its
columns and its bytes), a line with its title, and then its CSV. A sheet with too many cells gets no CSV.
"""

import csv
import io
import resource
import sys
from contextlib import suppress
from datetime import datetime, timedelta

MAX_MEMORY_BYTES = 2 * 2**30
MAX_CPU_S = 120


def convert(max_cells: int, max_bytes: int) -> None:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book, out = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read())), sys.stdout.buffer
    for number, about in enumerate(book.sheets_metadata):
        sheet, text = book.get_sheet_by_index(number), io.StringIO()
        rows, columns = (last + 1 for last in sheet.end or (-1, -1))
        if rows * columns <= max_cells:
            csv.writer(text).writerows(map(_as_text, row) for row in sheet.to_python(skip_empty_area=False))
        data = text.getvalue().encode()
        if (max_bytes := max_bytes - len(data)) < 0:
            raise MemoryError
        out.write(b"%d %d %d %d\n" % (about.visible == SheetVisibleEnum.Visible, rows, columns, len(data)))
        out.write(f"{_as_text(about.name)}\n".encode())
        out.write(data)


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else repr(cell)
    if isinstance(cell, datetime):  # Excel stores fractions of a day, which can fall just short of the second.
        return (cell + timedelta(milliseconds=5)).isoformat(timespec="seconds")
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return " ".join(str(cell).split())


def main(library_folder: str, max_cells: str, max_bytes: str) -> None:
    sys.path.append(library_folder)
    limits = {resource.RLIMIT_AS: MAX_MEMORY_BYTES, resource.RLIMIT_CPU: MAX_CPU_S, resource.RLIMIT_CORE: 0}
    for kind, limit in limits.items():
        with suppress(ValueError, OSError):  # A lower limit is in force already.
            resource.setrlimit(kind, (limit, limit))
    convert(int(max_cells), int(max_bytes))


if __name__ == "__main__":
    main(*sys.argv[1:])
