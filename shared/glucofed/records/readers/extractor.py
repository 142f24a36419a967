"""The tools with which a reader takes records out of a table, and accounts for every row."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from glucofed.errors import GlucofedError
from glucofed.records.channels import BASAL_KINDS, DOSE_KINDS, INTAKES, PLAUSIBLE_RANGE, Channel, Event, Kind
from glucofed.records.extract import KINDS, RECORD_COLUMNS, Extract, Profile, ProfileSwitch
from glucofed.records.notes import DOSE_WORDS, Action, FileRead, Note, are_stray
from glucofed.records.options import DateOrder, ReadOptions
from glucofed.records.tables.numbers import parse_numbers
from glucofed.records.tables.stamps import Stamps, join_date_and_clock, no_stamps, parse_stamps
from glucofed.records.tables.table import Header, Table
from glucofed.records.units import DAY_S, GlucoseUnit
from glucofed.utils.arrays import Floats, Ints, Mask

NO_VALUE = "-{0,2}|na|#?n/a|nan|nat|null|none"
MAX_NO_VALUE_BYTES = 4
ONLY_EMPTY = pd.Index([""], dtype="str")
MAX_DAYS: dict[Kind, int] = dict.fromkeys(BASAL_KINDS, 31) | {Event.BASAL_SEGMENT: 366}
MAX_INTAKE_DAYS = 3
# Merging takes about 200 bytes for each.
MAX_RECORDS = 8_000_000
MAX_UNREADABLE_SHARE = 0.2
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
    profiles: list[Profile] = field(default_factory=list)
    switches: list[ProfileSwitch] = field(default_factory=list)
    resampled: bool = False
    may_be_meter: bool = False
    has_shifted_dates: bool = False
    has_basal_column: bool = False
    is_from_pump: bool = False
    # A number for the app or device that wrote each row, where a file collects the records of several.
    uploaders: Ints | int = 0
    # The date order found in one column applies to the others too.
    date_order: DateOrder | None = None
    # The positions of the columns that the reader has looked for, whether or not it took anything from them.
    recognised: set[int] = field(default_factory=set)
    _records: list[list[NDArray[Any]]] = field(default_factory=list)
    _record_count: int = 0
    _notes: dict[tuple[Action, str, bool], Rows] = field(default_factory=dict)
    _accounted: Rows = False
    _distinct: dict[str, tuple[Ints, "pd.Index[str]"]] = field(default_factory=dict)
    _fitting: dict[tuple[str, str], Mask] = field(default_factory=dict)

    def find(self, pattern: str) -> Column:
        column = find_column(self.table.header, pattern)
        if column is not None:
            self.recognised.add(self.table.header.index(column))
        return column

    def text(self, column: Column) -> "pd.Series[str]":
        if column is None:
            return pd.Series("", self.table.rows, dtype="str")
        if (count := self.table.header.count(column)) != 1:
            raise self.error(f"it needs one column '{column}', and has {count or 'none'}.")
        position = self.table.header.index(column)
        self.recognised.add(position)
        return self.table.column(position)

    def matches(self, column: Column, pattern: str) -> Mask:
        """The rows whose whole cell fits a pattern, in any letter case."""
        if column is None:
            return np.full(len(self.table.rows), bool(re.fullmatch(pattern, "")))
        codes, cells = self.distinct(column)
        if (column, pattern) not in self._fitting:
            fits = pc.match_substring_regex(pa.array(cells), f"^(?s:{pattern})$", ignore_case=True)
            self._fitting[column, pattern] = np.asarray(fits, bool)
        return self._fitting[column, pattern][codes]

    def mapped(self, column: Column, function: Callable[[str], float], where: Rows = True) -> Floats:
        """The function of each cell, worked out once for each distinct text. NaN outside `where`."""
        if not np.any(where):
            return self.nothing
        codes, cells = self.distinct(column)
        values, used = np.full(len(cells), np.nan), np.unique(codes[np.broadcast_to(where, codes.shape)])
        values[used] = [function(cell) for cell in cells[used]]
        return np.where(where, values[codes], np.nan)

    def distinct(self, column: Column) -> tuple[Ints, "pd.Index[str]"]:
        """For each row, the position of its cell among the distinct cells, and those cells."""
        if column is None:
            return np.zeros(len(self.table.rows), np.int64), ONLY_EMPTY
        if column not in self._distinct:
            self._distinct[column] = pd.factorize(self.text(column))
        return self._distinct[column]

    def filled(self, column: Column) -> Mask:
        if column is None:
            return np.zeros(len(self.table.rows), bool)
        if column in self._distinct:
            return ~self.matches(column, NO_VALUE)
        # Finding the distinct cells is slow for a column in which most values differ.
        cells = pa.array(self.text(column))
        filled = (sizes := np.asarray(pc.binary_length(cells))) > 0
        short = filled & (sizes <= MAX_NO_VALUE_BYTES)
        filled[short] = ~np.asarray(
            pc.match_substring_regex(cells.filter(short), f"^(?:{NO_VALUE})$", ignore_case=True)
        )
        return filled

    @property
    def nothing(self) -> Floats:
        return np.full(len(self.table.rows), np.nan)

    def stamps(
        self, column: Column, clock: Column = None, order: DateOrder | None = None, where: Rows = True
    ) -> Stamps:
        """A column of times, or one of dates and one of clock times. `order` is for a format that has only one."""
        filled = self.filled(clock or column) & where
        if not filled.any():
            return no_stamps(len(filled))
        cells = self.text(column) if clock is None else join_date_and_clock(self.text(column), self.text(clock))
        cells = cells if np.all(where) else cells.where(filled, "")
        try:
            stamps, self.date_order = parse_stamps(cells, self.date_order or order or self.options.date_order)
        except GlucofedError as error:
            raise type(error)(f"{self.table.source.name}: {error}") from None
        self._refuse_if_mostly(~stamps.readable, filled, cells, "a time such as 2024-03-31 14:05")
        # Without a zone, a stray time in UTC cannot be placed among local ones, nor a local one among those in UTC.
        if self.options.timezone is None:
            for own, other in ((stamps.wall_s, stamps.utc_s), (stamps.utc_s, stamps.wall_s)):
                foreign = np.isnan(own) & np.isfinite(other)
                if foreign.any() and are_stray(foreign.sum(), np.isfinite(own).sum() + 1):
                    return stamps.where(~foreign) if np.isfinite(other).sum() == foreign.sum() else stamps
        return stamps

    def first_time_s(self, *columns: Column) -> Floats:
        """Each row's time from the first of the columns that has one. A column is read only if a row needs it."""
        time_s = self.nothing
        for column in filter(None, columns):
            if np.isnan(time_s).any():
                time_s = np.where(np.isnan(time_s), self.stamps(column).either_s, time_s)
        return time_s

    def numbers(self, column: Column, where: Rows = True, unit: str | None = None, *, of_doses: bool = True) -> Floats:
        """NaN where there is none, and outside `where`. `unit` is the pattern of a unit that may follow a number.

        A cell that is no number counts as a lost dose, unless the caller says that the column is not `of_doses`.
        """
        if column is None or not np.any(where):
            return self.nothing
        codes, cells = self.distinct(column)
        if not (filled := self.filled(column) & where).any():
            return self.nothing
        values, used = np.full(len(cells), np.nan), np.bincount(codes[filled], minlength=len(cells)) > 0
        values[used] = parse_numbers(pd.Series(cells[used]), self.table.commas_are_decimal, unit)
        values = np.where(filled, values[codes], np.nan)
        self._refuse_if_mostly(np.isnan(values), filled, self.text(column), f"a number under '{column}'")
        self.note("dropped", f"{column} is not a number", np.isnan(values) & filled, of_doses)
        return values

    def numbers_within(self, column: Column, pattern: str, where: Rows = True) -> Floats:
        """The number that the pattern's one group finds inside each cell."""
        if column is None or not np.any(where):
            return self.nothing
        values, rows = self.nothing, self.filled(column) & where
        found = self.text(column)[rows].str.extract(pattern, re.IGNORECASE, expand=False).fillna("")
        values[rows] = parse_numbers(found, self.table.commas_are_decimal)
        return values

    def set_uploaders(self, *columns: Column) -> None:
        for codes, cells in map(self.distinct, filter(None, columns)):
            self.uploaders = self.uploaders * len(cells) + codes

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
        if not (present := np.isfinite(values) & where & ~((values == 0) & (kind in INTAKES))).any():
            return
        (low, high), days, time_s = PLAUSIBLE_RANGE[kind], MAX_DAYS.get(kind, MAX_INTAKE_DAYS), stamps.either_s
        checks = {
            "the time cannot be read": (TIME_RANGE_S[0] <= time_s) & (time_s < TIME_RANGE_S[1]),
            f"{kind} is outside {low:g} to {high:g}": (low <= values) & (values <= high),
            f"the duration is missing, negative or over {days} days": (duration_s >= 0) & (duration_s <= days * DAY_S),
        }
        for reason, passed in checks.items():
            self.note("dropped", reason, present & ~passed, kind in DOSE_KINDS)
            present = present & passed
        if present.any():
            self.account_for(present)
            columns = np.broadcast_arrays(rows, stamps.wall_s, stamps.utc_s, values, duration_s, flags, self.uploaders)
            self._keep(kind, *(column[present] for column in columns))

    def add_schedule(self, rows: Ints, wall_s: Floats, rates_u_per_h: Floats) -> None:
        """Basal rates that repeat each day, so that one row gives many."""
        self.account_for(np.isin(self.table.rows, rows))
        self._keep(Channel.BASAL, *np.broadcast_arrays(rows, wall_s, np.nan, rates_u_per_h, 0, 0, 0))

    def _keep(self, kind: Kind, rows: NDArray[Any], *columns: NDArray[Any]) -> None:
        self._record_count += len(rows)
        if self._record_count > MAX_RECORDS:
            raise self.error(
                f"it has more than the limit of {MAX_RECORDS:,} readings, doses and the like. Split it up."
            )
        self._records.append([rows, np.full(len(rows), list(KINDS.categories).index(kind)), *columns])

    def note(self, action: Action, reason: str, where: Mask, is_about_doses: bool = False) -> None:
        if where.any():
            key = action, reason, is_about_doses
            self._notes[key] = where | self._notes.get(key, False)
            self.account_for(where)

    def drop_doses(self, reason: str, where: Mask) -> None:
        """Rows that hold insulin or carbs which cannot be read without a guess."""
        self.note("dropped", reason, where, is_about_doses=True)

    def account_for(self, where: Mask) -> None:
        self._accounted = where | self._accounted

    def warn(self, reason: str, is_about_doses: bool = False) -> None:
        self._notes["warning", reason, is_about_doses] = False

    def error(self, cause: str) -> GlucofedError:
        return self.table.source.error(cause)

    def finish(self, format_name: str) -> Extract:
        rows, name = self.table.rows, self.table.source.name
        self.note("skipped", "no reading, dose, meal or activity", ~np.broadcast_to(self._accounted, rows.shape))
        notes = [
            Note(name, action, reason, tuple(rows[np.broadcast_to(where, rows.shape)].tolist()), is_about_doses)
            for (action, reason, is_about_doses), where in self._notes.items()
        ]
        if broken := self.table.broken_rows:
            has_doses = any(map(DOSE_WORDS.search, self.table.header))
            notes.append(Note(name, "dropped", "the row does not fit the columns", broken, has_doses))
        columns: dict[str, Any] = {
            title: np.concatenate([np.zeros(0, dtype), *(part[at] for part in self._records)])
            for at, (title, dtype) in enumerate(RECORD_COLUMNS.items())
        }
        kinds = pd.Categorical.from_codes(columns["kind"], dtype=KINDS)
        local_kinds = KINDS.categories[np.flatnonzero(np.bincount(columns["kind"][np.isnan(columns["utc_s"])]))]
        local = sorted({Channel.BASAL.value if kind in BASAL_KINDS else kind for kind in local_kinds})
        return Extract(
            FileRead(name, format_name, tuple(sorted(map(str, self.units))), self.is_from_pump, tuple(local)),
            pd.DataFrame(columns | {"kind": kinds}, copy=False),
            tuple(notes),
            tuple(self.profiles),
            tuple(self.switches),
            self.resampled,
            self.may_be_meter,
            self.has_shifted_dates,
            self.has_basal_column,
            self.table.text_end,
        )

    def _refuse_if_mostly(self, unreadable: Mask, filled: Mask, cells: "pd.Series[str]", expected: str) -> None:
        """A few bad cells are typing errors. Many mean that the column is written in a way that is not understood."""
        bad = unreadable & filled
        if bad.sum() > max(MAX_UNREADABLE_SHARE * len(bad), 1) or (len(bad) == 1 and bad[0]):
            # The cell may hold a name or a birth date, so only its shape is shown.
            shape = re.sub(r"\d", "9", re.sub(r"[^\W\d]", "x", cells[bad].iloc[0][:40]))
            # A file of one odd row must not cost the patient their other files.
            failure = self.error if len(bad) > 1 else self.table.source.unrecognised
            raise failure(f"row {self.table.rows[bad][0]} has text of the form '{shape}'. It needs {expected}.")
