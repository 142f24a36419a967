"""The one table loader: finds the delimiter and the header, and gives every cell as trimmed text."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from glucofed.records.source import Source

DELIMITERS = ",;\t|"
MAX_TITLE_ROWS = 50
MAX_CELLS = 60_000_000
MAX_COLUMNS = 1000

Header = Sequence[str]


@dataclass(frozen=True)
class Table:
    """`cells` has the header's keys as its columns, and the file's row numbers as its index."""

    source: Source
    header: Header
    cells: pd.DataFrame
    commas_are_decimal: bool


def header_key(title: str) -> str:
    """A column's title without case, padding or punctuation: `Glucose (mg/dL)` gives `glucose_mg_dl`."""
    return re.sub(r"[\W_]+", "_", title.casefold()).strip("_")


def load_table(source: Source, is_header: Callable[[Header], bool]) -> Table | None:
    """The table under the first row that `is_header` accepts, or None if there is no such row."""
    lines = source.text.split("\n")
    for number, line in enumerate(lines[: MAX_TITLE_ROWS + 1], start=1):
        for delimiter in sorted(DELIMITERS, key=line.count, reverse=True):
            header = [header_key(title) for title in _split(line, delimiter)]
            if is_header(header):
                cells = _cells(source, lines[number - 1 :], delimiter, len(header))
                return _table(source, header, cells.set_axis(cells.index + number).iloc[1:], delimiter != ",")
    return None


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _cells(source: Source, lines: list[str], delimiter: str, header_width: int) -> pd.DataFrame:
    widths = [line.count(delimiter) + 1 for line in lines]
    if max(widths) > MAX_COLUMNS or max(widths) * len(lines) > MAX_CELLS:
        raise source.error(f"more than the limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. Split it up.")
    if lines[-1].strip() and len(lines) > 2 and widths[-1] < min(header_width, widths[-2]):
        raise source.error("the last row stops short, so the file was cut off. Export it again.")
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=delimiter,
            header=None,
            names=range(max(widths)),
            dtype="str",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError:
        raise source.error("a quotation mark is never closed, or the file was cut off. Export it again.") from None
    return cells.fillna("").apply(lambda column: column.str.strip())


def _table(source: Source, header: Header, cells: pd.DataFrame, commas_are_decimal: bool) -> Table:
    filled = cells != ""
    overflowing = filled.iloc[:, len(header) :].any(axis="columns")
    if overflowing.any():
        raise source.error(
            f"row {overflowing.idxmax()} has more cells than the header. Quote any cell that holds the delimiter."
        )
    cells = cells.iloc[:, : len(header)].set_axis(list(header), axis="columns")
    return Table(source, header, cells.loc[filled.any(axis="columns")], commas_are_decimal)
