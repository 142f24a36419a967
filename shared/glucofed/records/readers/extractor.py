"""The tools with which a reader takes records out of a table, and accounts for every row."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glucofed.errors import GlucofedError
from glucofed.records.channels import INTAKES, PLAUSIBLE_RANGE, Kind
from glucofed.records.extract import KINDS, RECORD_COLUMNS, BasalSchedule, Extract
from glucofed.records.notes import Action, FileRead, Note
from glucofed.records.options import DateOrder, ReadOptions
from glucofed.records.tables.numbers import parse_numbers
from glucofed.records.tables.stamps import Stamps, join_date_and_clock, parse_stamps
from glucofed.records.tables.table import Header, Table
from glucofed.records.units import DAY_S, GlucoseUnit
from glucofed.utils.arrays import Floats, Ints, Mask

NO_VALUE = "-{0,2}|na|#?n/a|nan|nat|null|none"
MAX_DURATION_S = 3 * DAY_S
# The years 1900 to 2999. A device's clock that was never set can fall outside.
TIME_RANGE_S = (-25_567 * DAY_S, 376_200 * DAY_S)

# None stands for a column that the table lacks, and reads as empty.
Column = str | None
Rows = Mask | bool


def find_column(header: Header, pattern: str) -> Column:
    return next((key for key in header if re.fullmatch(pattern, key)), None)


@dataclass
class Extractor:
    table: Table
    options: ReadOptions
    patient_column: Column = None
    units: set[GlucoseUnit] = field(default_factory=set)
    schedules: list[BasalSchedule] = field(default_factory=list)
    resampled: bool = False
    _records: list[list[NDArray[Any]]] = field(default_factory=list)
    _notes: dict[tuple[Action, str], Rows] = field(default_factory=dict)
    _accounted: Rows = False
    _distinct: dict[str, tuple[Ints, "pd.Index[str]"]] = field(default_factory=dict)
    # The date order found in one column applies to the others too.
    _date_order: DateOrder | None = None

    def find(self, pattern: str) -> Column:
        return find_column(self.table.header, pattern)

    def text(self, column: Column) -> "pd.Series[str]":
        if column is None:
            return pd.Series("", self.table.rows, dtype="str")
        if (count := self.table.header.count(column)) != 1:
            raise self.error(f"it needs one column '{column}', and has {count or 'none'}.")
        return self.table.column(self.table.header.index(column))

    def matches(self, column: Column, pattern: str) -> Mask:
        """The rows whose whole cell fits a pattern, in any letter case."""
        if column is None:
            return np.full(len(self.table.rows), bool(re.fullmatch(pattern, "")))
        if column not in self._distinct:
            self._distinct[column] = pd.factorize(self.text(column))
        codes, cells = self._distinct[column]
        return np.asarray(cells.str.fullmatch(f"(?s:{pattern})", case=False), bool)[codes]

    def filled(self, column: Column) -> Mask:
        # This avoids `matches`, whose cache of distinct cells is slow for a column in which most values differ.
        return ~np.asarray(self.text(column).str.fullmatch(NO_VALUE, case=False), bool)

    def stamps(self, column: Column, clock: Column = None, order: DateOrder | None = None) -> Stamps:
        """A column of times, or one of dates and one of clock times. `order` is for a format that has only one."""
        cells = self.text(column) if clock is None else join_date_and_clock(self.text(column), self.text(clock))
        try:
            stamps, self._date_order = parse_stamps(cells, self._date_order or order or self.options.date_order)
        except GlucofedError as error:
            raise self.error(str(error)) from None
        self._refuse_if_mostly(~stamps.readable, self.filled(clock or column), cells, "a time such as 2024-03-31 14:05")
        return stamps

    def numbers(self, column: Column, where: Rows = True) -> Floats:
        """NaN where there is none, and outside `where`."""
        if not np.any(where) or not (filled := self.filled(column) & where).any():
            return np.full(len(self.table.rows), np.nan)
        cells = self.text(column).where(filled, "")
        values = parse_numbers(cells, self.table.commas_are_decimal)
        self._refuse_if_mostly(np.isnan(values), filled, cells, f"a number under '{column}'")
        self.note("dropped", f"{column} is not a number", np.isnan(values) & filled)
        return values

    def numbers_within(self, column: Column, pattern: str, where: Rows = True) -> Floats:
        """The number that the pattern's one group finds inside each cell."""
        found = self.text(column).str.extract(pattern, re.IGNORECASE, expand=False).fillna("")
        return np.where(where, parse_numbers(found, self.table.commas_are_decimal), np.nan)

    def add(
        self,
        kind: Kind,
        stamps: Stamps,
        values: Floats | float,
        where: Rows = True,
        *,
        duration_s: Floats | float = 0,
        flags: Ints | int = 0,
    ) -> None:
        """Keep a value from each row that has one."""
        rows, values, duration_s, flags = np.broadcast_arrays(self.table.rows, values, duration_s, flags)
        present = np.isfinite(values) & where & ~((values == 0) & (kind in INTAKES))
        low, high = PLAUSIBLE_RANGE[kind]
        checks = {
            "the time cannot be read": (TIME_RANGE_S[0] <= stamps.either_s) & (stamps.either_s < TIME_RANGE_S[1]),
            f"{kind} is outside {low:g} to {high:g}": (low <= values) & (values <= high),
            "the duration is missing, negative or over 3 days": (duration_s >= 0) & (duration_s <= MAX_DURATION_S),
        }
        for reason, passed in checks.items():
            self.note("dropped", reason, present & ~passed)
            present = present & passed
        if present.any():
            self.account_for(present)
            kinds = np.full(len(rows), KINDS.categories.get_loc(kind))
            columns = (rows, kinds, stamps.wall_s, stamps.utc_s, values, duration_s, flags)
            self._records.append([column[present] for column in columns])

    def note(self, action: Action, reason: str, where: Mask) -> None:
        if where.any():
            self._notes[action, reason] = where | self._notes.get((action, reason), False)
            self.account_for(where)

    def account_for(self, where: Mask) -> None:
        self._accounted = where | self._accounted

    def warn(self, reason: str) -> None:
        self._notes["warning", reason] = False

    def error(self, cause: str) -> GlucofedError:
        return self.table.source.error(cause)

    def finish(self, format_name: str) -> Extract:
        rows, name = self.table.rows, self.table.source.name
        self.note("skipped", "no reading, dose, meal or activity", ~np.broadcast_to(self._accounted, rows.shape))
        notes = (
            Note(name, action, reason, tuple(rows[np.broadcast_to(where, rows.shape)].tolist()))
            for (action, reason), where in self._notes.items()
        )
        columns: dict[str, Any] = {
            title: np.concatenate([np.zeros(0, dtype), *(part[at] for part in self._records)])
            for at, (title, dtype) in enumerate(RECORD_COLUMNS.items())
        }
        records = pd.DataFrame(columns | {"kind": pd.Categorical.from_codes(columns["kind"], dtype=KINDS)})
        origin = FileRead(name, format_name, tuple(sorted(map(str, self.units))))
        return Extract(origin, records, tuple(notes), tuple(self.schedules), self.resampled)

    def _refuse_if_mostly(self, unreadable: Mask, filled: Mask, cells: "pd.Series[str]", expected: str) -> None:
        """A few bad cells are typing errors. Many mean that the column is written in a way that is not understood."""
        if (bad := unreadable & filled).sum() > max(0.2 * filled.sum(), 1) or (bad.any() and filled.sum() == 1):
            # The cell may hold a name or a birth date, so only its shape is shown.
            shape = re.sub(r"\d", "9", re.sub(r"[^\W\d]", "x", cells[bad].iloc[0][:40]))
            raise self.error(f"row {self.table.rows[bad][0]} has text of the form '{shape}'. It needs {expected}.")
