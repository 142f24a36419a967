"""results.json of a study, and what its report and the terminal show of it."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from glucofed.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Table:
    caption: str
    header: list[str]
    rows: list[list[str]]


class Findings(Settings):
    format: Literal[1] = 1
    study: str
    synthetic: bool
    patients: int
    left_out: dict[str, str]

    @abstractmethod
    def verdict(self) -> str:
        """The finding in plain words."""

    @abstractmethod
    def tables(self) -> list[Table]: ...

    @abstractmethod
    def charts(self) -> dict[str, "Figure"]:
        """By a description for those who cannot see them."""

    @abstractmethod
    def method(self) -> list[str]:
        """Paragraphs."""
