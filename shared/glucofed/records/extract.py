"""What one file holds, and the tools with which a reader takes it out."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from glucofed.arrays import Floats, Mask
from glucofed.errors import GlucofedError
from glucofed.records.channels import INTAKES, PLAUSIBLE_RANGE, Channel
from glucofed.records.notes import Action, Note
from glucofed.records.numbers import parse_numbers
from glucofed.records.options import DateOrder, ReadOptions
from glucofed.records.stamps import Stamps, parse_stamps
from glucofed.records.table import Table
from glucofed.records.units import GlucoseUnit

NO_VALUE = ("", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none")
# No sensor reports as much in mmol/L, and no record has so low a median in mg/dL.
UNIT_BOUNDARY = 35


@dataclass(frozen=True)
class Extract:
    """`records` has a frame for each channel, with the columns row, wall_s, offset_s and value."""

    file: str
    records: dict[Channel, pd.DataFrame]
    notes: tuple[Note, ...]


@dataclass
class Extractor:
    """Reads the columns of a table, and notes each row that it drops or repairs."""

    table: Table
    options: ReadOptions
    _records: dict[Channel, list[pd.DataFrame]] = field(default_factory=dict)
    _notes: list[Note] = field(default_factory=list)

    def has(self, column: str) -> bool:
        return column in self.table.header

    def text(self, column: str) -> "pd.Series[str]":
        if (count := self.table.header.count(column)) != 1:
            raise self.error(f"it needs one column '{column}', and has {count or 'none'}.")
        return self.table.cells[column]

    def matches(self, column: str, *words: str) -> Mask:
        return self.text(column).str.lower().isin(words).to_numpy()

    def stamps(self, column: str, usual_order: DateOrder | None = None) -> Stamps:
        cells = self.text(column)
        try:
            stamps = parse_stamps(cells, self.options.date_order or usual_order)
        except GlucofedError as error:
            raise self.error(str(error)) from None
        self._refuse_if_mostly(np.isnan(stamps.wall_s), column, "a time such as 2024-03-31 14:05")
        return stamps

    def numbers(self, column: str) -> Floats:
        values = parse_numbers(self.text(column), self.table.commas_are_decimal)
        unreadable = np.isnan(values) & ~self.matches(column, *NO_VALUE)
        self._refuse_if_mostly(unreadable, column, "a number")
        self.note("dropped", f"{column} is not a number", unreadable)
        return values

    def glucose_mg_dl(self, column: str, stated: GlucoseUnit) -> Floats:
        """Glucose, once the values bear out the unit that the format states or the user gives."""
        values = self.numbers(column)
        if not (values > 0).any():
            return values
        median = np.median(values[values > 0])
        unit = GlucoseUnit.MMOL_L if median < UNIT_BOUNDARY else GlucoseUnit.MG_DL
        if unit not in (stated, self.options.units):
            raise self.error(
                f"'{column}' should be in {stated}, but its median of {median:g} looks like {unit}. "
                f"If it is, give --units {unit}."
            )
        return values * unit.in_mg_dl

    def add(self, channel: Channel, stamps: Stamps, values: Floats, where: Mask | bool = True) -> None:
        """Keep a value from each row that has one."""
        present = np.isfinite(values) & where & ~((values == 0) & (channel in INTAKES))
        timed = np.isfinite(stamps.wall_s)
        low, high = PLAUSIBLE_RANGE[channel]
        plausible = (low <= values) & (values <= high)
        self.note("dropped", "the time cannot be read", present & ~timed)
        self.note("dropped", f"{channel} is outside {low:g} to {high:g}", present & timed & ~plausible)
        if (kept := present & timed & plausible).any():
            columns = {
                "row": self.table.cells.index[kept],
                "wall_s": stamps.wall_s[kept].astype(np.int64),
                "offset_s": stamps.offset_s[kept],
                "value": values[kept],
            }
            self._records.setdefault(channel, []).append(pd.DataFrame(columns))

    def note(self, action: Action, reason: str, where: Mask) -> None:
        if where.any():
            self._notes.append(Note(self.table.source.name, action, reason, tuple(self.table.cells.index[where])))

    def warn(self, reason: str) -> None:
        self._notes.append(Note(self.table.source.name, "warning", reason))

    def error(self, cause: str) -> GlucofedError:
        return self.table.source.error(cause)

    def finish(self) -> Extract:
        records = {channel: pd.concat(frames, ignore_index=True) for channel, frames in self._records.items()}
        return Extract(self.table.source.name, records, tuple(dict.fromkeys(self._notes)))

    def _refuse_if_mostly(self, unreadable: Mask, column: str, expected: str) -> None:
        """A few bad cells are typing errors. Many mean that the column is written in a way that is not understood."""
        filled = ~self.matches(column, *NO_VALUE)
        if (bad := unreadable & filled).sum() > max(0.2 * filled.sum(), 1) or (bad.any() and filled.sum() == 1):
            row = self.table.cells.index[bad][0]
            raise self.error(f"row {row} has '{self.text(column)[row][:40]}' under '{column}'. It needs {expected}.")
