"""What every kind of file is loaded into: named columns of trimmed text."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import pandas as pd

from glucofed.records.tables.source import Source
from glucofed.utils.arrays import Ints

MAX_ROWS = 5_000_000
MAX_COLUMNS = 1000
MAX_CELLS = 60_000_000
MAX_TITLE_CHARACTERS = 300
FORMULA = r"'*[-=+@\t\r]"

Header = Sequence[str]
IsHeader = Callable[[Header], bool]


class TextEnd(NamedTuple):
    """How a delimited file ends. Unlike JSON or a workbook, it does not show by itself whether it is whole."""

    # Its last cell, if no newline follows that.
    open_cell: str | None
    row: int


@dataclass(frozen=True, eq=False)
class Table:
    """`header` holds keys, and `rows` the number by which the user finds each row in the file."""

    source: Source
    header: Header
    rows: Ints
    # Readers use few of a table's columns, so each is turned into text only when asked for.
    load_column: Callable[[int], "pd.Series[str]"]
    commas_are_decimal: bool = False
    # Rows that could not be split into cells, and are not among `rows`.
    broken_rows: tuple[int, ...] = ()
    text_end: TextEnd | None = None
    _columns: dict[int, "pd.Series[str]"] = field(default_factory=dict)

    def column(self, position: int) -> "pd.Series[str]":
        if position not in self._columns:
            self._columns[position] = self.load_column(position).str.strip().set_axis(self.rows)
        return self._columns[position]

    def retitled(self, header: Header) -> Self:
        return replace(self, header=[*header, *self.header[len(header) :]])


def header_key(title: str) -> str:
    """A column's title without case, padding or punctuation: `Glucose (mg/dL)` gives `glucose_mg_dl`."""
    usual_forms = unicodedata.normalize("NFKC", title[:MAX_TITLE_CHARACTERS])
    return re.sub(r"[\W_]+", "_", usual_forms.casefold()).strip("_")


def plain_letters(text: str) -> str:
    """Text in ASCII: accents are taken off, and other characters left out."""
    return text if text.isascii() else unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def as_spreadsheet_text(text: str) -> str:
    """Add an apostrophe where a spreadsheet would otherwise run the text as a formula."""
    return f"'{text}" if re.match(FORMULA, text) else text


def from_spreadsheet_text(text: str) -> str:
    return text.removeprefix("'") if re.match(FORMULA, text) else text


def check_size(source: Source, rows: int, columns: int = 1) -> None:
    if cause := size_excess(rows, columns):
        raise source.error(cause)


def size_excess(rows: int, columns: int) -> str | None:
    counts = {"columns": (columns, MAX_COLUMNS), "rows": (rows, MAX_ROWS), "cells": (rows * columns, MAX_CELLS)}
    passed = (f"{limit:,} {what}" for what, (count, limit) in counts.items() if count > limit)
    return next((f"it has more than the limit of {limit}. Split it up." for limit in passed), None)
