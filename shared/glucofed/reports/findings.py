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

# A number, an interval, or the dash that stands for none. No spreadsheet runs these.
_FIGURES = re.compile(r"-|[-+]?[\d.]+(e[-+]?\d+)?( to [-+]?[\d.]+)?")


@dataclass(frozen=True)
class ResultTable:
    # Of its CSV file.
    name: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    # `folded` is left out of the terminal, and `file` out of the report too.
    shown: Literal["open", "folded", "file"] = "open"
    text_columns: int = 1

    def csv(self) -> str:
        """A title that repeats belongs to the column before it, and takes that one's name too."""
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
    # The cause, by the task's name.
    failed: dict[str, str] = Field(default_factory=dict)

    @abstractmethod
    def verdict(self) -> str:
        """The finding in plain words."""

    @abstractmethod
    def tables(self) -> list[ResultTable]: ...

    @abstractmethod
    def charts(self) -> dict[str, "Figure"]:
        """By a description for those who cannot see them."""

    @abstractmethod
    def method(self) -> list[str]:
        """Paragraphs."""
