"""results.json of a study, and what its report, its CSV files and the terminal show of it."""

import csv
import io
import re
from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.records.tables.table import as_spreadsheet_text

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
    rows: list[list[str]]
    # A `folded` table is collapsed in the report and not printed. A `file` table is only written as CSV.
    shown: Literal["open", "folded", "file"] = "open"
    text_columns: int = 1

    def csv(self) -> str:
        """A repeated column title is made unique by adding the title of the column before it."""
        pairs = zip(["", *self.header], self.header, strict=False)
        header = [title if self.header.count(title) == 1 else f"{title}: {before}" for before, title in pairs]
        lines = ([cell if _FIGURES.fullmatch(cell) else as_spreadsheet_text(cell) for cell in row] for row in self.rows)
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows([header, *lines])
        return text.getvalue()


class Findings(Settings):
    format: Literal[1] = 1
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
