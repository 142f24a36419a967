"""Notes on the rows that were dropped, repaired or skipped while a file was read."""

import re
from dataclasses import dataclass
from typing import Literal

# A skipped row holds nothing that glucofed uses; a dropped one holds something that it could not keep.
# One that is set aside cannot be true as it stands, and may be read once its time has come or its file is whole.
Action = Literal["dropped", "repaired", "skipped", "set aside", "warning"]
PLAIN_TABLE = "plain table"
MAX_STRAY_SHARE = 0.02
DOSE_WORDS = re.compile(r"insul|bolus|basa+l|carb|kohlenh|koolh|glucid", re.IGNORECASE)


def are_stray(odd_rows: int, all_rows: int) -> bool:
    """A few odd rows cost only themselves. More mean that the file is not understood, and it is refused."""
    return all_rows > 2 and odd_rows <= max(1, MAX_STRAY_SHARE * all_rows)


@dataclass(frozen=True)
class Note:
    """Rows of one file that were treated alike. The reason quotes no cell, other than an insulin's name."""

    file: str
    action: Action
    reason: str
    rows: tuple[int, ...] = ()
    # Whether insulin or carbs are missing from the timeline, or in doubt. Every command and the ward show these.
    is_about_doses: bool = False

    @property
    def is_warning(self) -> bool:
        return self.action in ("set aside", "warning") or self.is_about_doses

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
    is_from_pump: bool = False
    # The channels whose times it gives by a clock alone, so that they move when they are read in another zone.
    local_channels: tuple[str, ...] = ()
