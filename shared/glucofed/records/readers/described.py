"""A reader made from a description of a table: its titles, its time, and the column of each kind of record.

Titles are patterns for a header's keys, in which a space stands for any punctuation or none.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from glucofed.records.channels import DOSE_KINDS, Channel, Kind
from glucofed.records.options import DateOrder
from glucofed.records.readers.doses import (
    EXCHANGES,
    TYPED_UNITS,
    add_carbs,
    add_insulin,
    is_fill,
    labelled_share,
    named_share,
)
from glucofed.records.readers.extractor import Column, Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.readers.titles import PATIENT_ID
from glucofed.records.tables.stamps import Stamps
from glucofed.records.units import DAY_S, MINUTE_S, GlucoseUnit
from glucofed.utils.arrays import Floats, Mask

# Offsets from UTC are whole multiples of this.
ZONE_STEP_S = 15 * MINUTE_S
# For what a description cannot say.
Step = Callable[[Extractor, Stamps], None]


@dataclass(frozen=True)
class Time:
    """The column of times, or that of dates beside a `clock`."""

    title: str
    clock: str = ""
    order: DateOrder | None = None
    # For times in UTC: the column of the patient's offset in minutes, or of the same times on their clock.
    offset_min: str = ""
    local: str = ""

    def stamps(self, file: Extractor) -> Stamps:
        column, local = find(file, self.title), find(file, self.local)
        if local:
            utc = file.stamps(column, where=file.filled(local))
            offset_s: Floats = np.round((file.stamps(local).wall_s - utc.either_s) / ZONE_STEP_S) * ZONE_STEP_S
        elif self.offset_min:
            utc = file.stamps(column)
            offset_s = file.numbers(find(file, self.offset_min), of_doses=False) * MINUTE_S
        else:
            return file.stamps(column, find(file, self.clock), self.order)
        return utc.in_utc(np.where(np.abs(offset_s) < DAY_S, offset_s, np.nan))


@dataclass(frozen=True)
class Values:
    """A kind of record. Of those that share a column, a row goes to the first whose `where` it fits."""

    # None for doses that cannot be read without a guess.
    kind: Kind | None
    title: str
    # For each title, the pattern of its whole cell.
    where: Mapping[str, str] = field(default_factory=dict)
    # The format's one unit of glucose, or the title of a column that has each row's unit of glucose or carbs.
    unit: GlucoseUnit | None = None
    unit_title: str = ""
    # The readings that stand for Low and High.
    limits_mg_dl: tuple[float, float] | None = None
    scale: float = 1
    # For carbs: whether a negative entry takes them off earlier ones.
    corrects: bool = False
    flags: int = 0
    # For a number that stands among words: a pattern with one group.
    within: str = ""
    duration_ms: str = ""
    # For insulin: the column that names it, and those that may say that it is long-acting or priming.
    name: str = ""
    labels: Sequence[str] = ()
    # For a table in which each list has its own times.
    time: Time | None = None


def described(
    name: str,
    titles: Sequence[str],
    time: Time | None,
    *contents: Values | Step,
    unused: str = "",
    source: str = "",
    is_from_pump: bool = False,
    file_name: re.Pattern[str] | None = None,
) -> Format:
    """`titles` identify the table, and `source` is the column that names the sensor or app of each row."""

    def read(file: Extractor) -> None:
        if time is None:
            return
        file.is_from_pump, file.patient_column = is_from_pump, file.find(f"patient|{PATIENT_ID}")
        file.set_uploaders(find(file, source))
        stamps, left = time.stamps(file), dict[Column, Mask]()
        for values in contents:
            if not isinstance(values, Values):
                values(file, stamps)
                continue
            column = find(file, values.title)
            file.distinct(column)  # It is needed for the numbers, and makes the next step quick.
            rows = free = left.get(column, file.filled(column))
            for title, pattern in values.where.items():
                rows = rows & file.matches(find(file, title), pattern)
            left[column] = free & ~rows
            _add(file, values.time.stamps(file) if values.time else stamps, values, column, rows)

    return Format(name, has_columns(*map(_keys, titles)), read, file_name, _keys(unused))


def find(file: Extractor, title: str) -> Column:
    return file.find(_keys(title)) if title else None


def _keys(title: str) -> str:
    return title.replace(" ", "_?")


def _add(file: Extractor, stamps: Stamps, values: Values, column: Column, rows: Mask) -> None:
    kind, unit_column = values.kind, find(file, values.unit_title)
    if kind is None:
        file.drop_doses("a dose or meal is of an unknown kind", rows & file.matches(column, ".*[1-9].*"))
    elif kind is Channel.GLUCOSE or kind is Channel.FINGERSTICK:
        limits = values.limits_mg_dl
        add_glucose(
            file, kind, stamps, column, rows, unit=values.unit, unit_column=unit_column, clipped_to_mg_dl=limits
        )
    elif kind is Channel.CARBS:
        grams = _amounts(file, values, column, rows)
        add_carbs(
            file, stamps, grams, file.matches(unit_column, EXCHANGES), corrects=values.corrects, flags=values.flags
        )
    elif kind is Channel.BOLUS or kind is Channel.LONG_INSULIN:
        _add_insulin(file, stamps, values, _amounts(file, values, column, rows))
    else:
        duration_s = file.numbers(find(file, values.duration_ms)) / 1000 if values.duration_ms else 0
        file.add(kind, stamps, _amounts(file, values, column, rows), duration_s=duration_s)


def _amounts(file: Extractor, values: Values, column: Column, rows: Mask) -> Floats:
    if not values.within:
        unit = TYPED_UNITS.get(values.kind) if isinstance(values.kind, Channel) else None
        return file.numbers(column, rows, unit, of_doses=values.kind in DOSE_KINDS) * values.scale
    amounts = file.numbers_within(column, values.within, rows)
    file.drop_doses("a dose or meal was logged without an amount", rows & np.isnan(amounts))
    return amounts


def _add_insulin(file: Extractor, stamps: Stamps, values: Values, units: Floats) -> None:
    name, labels = find(file, values.name), [find(file, title) for title in values.labels]
    units = np.where(is_fill(file, units > 0, name, *labels), np.nan, units)
    share = named_share(file, name, units > 0) * (values.kind is Channel.BOLUS)
    for label in filter(None, labels):
        share = labelled_share(file, label, units > 0, share)
    add_insulin(file, stamps, units, share)
