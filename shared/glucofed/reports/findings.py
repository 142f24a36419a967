"""The tables that reports, CSV files and the terminal show, and results.json of a study."""

import csv
import io
import re
from abc import abstractmethod
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.records.tables.table import as_spreadsheet_text
from glucofed.reports.cells import Cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A number, an interval, or a dash for a missing value. A spreadsheet never runs these as formulas.
_FIGURES = re.compile(r"-|[-+]?[\d.]+(e[-+]?\d+)?( to [-+]?[\d.]+)?")


@dataclass(frozen=True)
class ResultTable:
    # This also names the table's CSV file.
    name: str
    caption: str
    header: list[str]
    rows: Sequence[Sequence[str]]
    # A `folded` table is collapsed in the report and not printed. A `file` table is only written as CSV.
    shown: Literal["open", "folded", "file"] = "open"
    text_columns: int = 1
    # The places of the rows that the report highlights.
    main_rows: Container[int] = ()

    def csv(self) -> str:
        """A repeated column title is made unique by adding the title of the column before it."""
        columns: list[list[str]] = []
        for place, (before, title) in enumerate(zip(["", *self.header], self.header, strict=False)):
            unique = title if self.header.count(title) == 1 else f"{title}: {before}"
            parts = [_parts(row[place]) for row in self.rows]
            for name in dict.fromkeys(["", *(name for own in parts for name in own)]):
                own_title = as_spreadsheet_text(f"{unique}: {name}" if name else unique)
                columns.append([own_title, *(own.get(name, "") for own in parts)])
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(zip(*columns, strict=True))
        return text.getvalue()


def _parts(cell: str) -> dict[str, str]:
    if isinstance(cell, Cell):
        return {name: "" if number is None else str(number) for name, number in cell.numbers.items()}
    return {"": cell if _FIGURES.fullmatch(cell) else as_spreadsheet_text(cell)}


def left_out_table(of: str, reasons: Mapping[str, str]) -> ResultTable:
    rows = list(reasons.items())
    return ResultTable("left-out", f"Left out of the {of}", ["Patient", "Reason"], rows, text_columns=2)


class Findings(Settings):
    # Format 2 added `version` and `data_sha256`.
    format: Literal[2] = 2
    version: str = Field(default_factory=lambda: version("glucofed"))
    # Of the patients' records. None for a study without a cohort.
    data_sha256: str | None = None
    study: str
    synthetic: bool
    patients: int
    left_out: dict[str, str]
    # The cause of each failure, by task name.
    failed: dict[str, str] = Field(default_factory=dict)

    @abstractmethod
    def verdict(self) -> str:
        """The finding in plain words."""

    @abstractmethod
    def tables(self) -> list[ResultTable]: ...

    @abstractmethod
    def charts(self) -> dict[str, "Figure"]:
        """The charts, keyed by their alt text."""

    @abstractmethod
    def method(self) -> list[str]:
        """The paragraphs of the report's Method section."""
