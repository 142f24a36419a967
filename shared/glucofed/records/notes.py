"""Notes on the rows that were dropped, repaired or skipped while a file was read."""

from dataclasses import dataclass
from typing import Literal

# A skipped row holds nothing that glucofed uses; a dropped one holds something that it could not keep.
Action = Literal["dropped", "repaired", "skipped", "warning"]


@dataclass(frozen=True)
class Note:
    """Rows of one file that were treated alike. The reason is fixed text: it never quotes a cell."""

    file: str
    action: Action
    reason: str
    rows: tuple[int, ...] = ()

    def __str__(self) -> str:
        if not self.rows:
            return f"{self.file}: {self.reason}"
        where = f"row {self.rows[0]}" if len(self.rows) == 1 else f"{len(self.rows):,} rows from row {self.rows[0]} on"
        return f"{self.file}: {'' if self.action == 'warning' else self.action + ' '}{where}: {self.reason}"


@dataclass(frozen=True)
class FileRead:
    """A file that went into a timeline, and the units in which it gave glucose."""

    file: str
    format: str
    units: tuple[str, ...] = ()
