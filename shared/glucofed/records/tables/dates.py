"""Dates as people and programs write them. The order of day and month is decided from a whole column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cache

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.records.notes import are_stray
from glucofed.records.options import DateOrder
from glucofed.records.tables.table import plain_letters
from glucofed.records.units import DAY_S, HOUR_S
from glucofed.utils.arrays import Floats, Ints, Mask

# How each month begins in English, German, French, Spanish, Italian, Dutch and Portuguese.
MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|maer|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|dic",
)
DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
    r"(\d{1,4}|[a-z]{3,10})(?:st|nd|rd|th)?[-/., ]+(\d{1,2}|[a-z]{3,10})(?:st|nd|rd|th)?[-/., ]+(\d{1,4})\.?,?"
    r"|((?:19|20)\d\d)(\d\d)(\d\d)"
)
FIRST_TWO_DIGIT_YEAR = 1969
# An interpretation of the dates is wrong if it spans this many times as long as another.
SCATTER_RATIO = 5
MAX_MIDNIGHT_GAP_S = 2 * HOUR_S

Parts = tuple[str, str, str]


class OpenDateOrderError(GlucofedError):
    """Nothing in a file shows whether the day or the month comes first."""


@dataclass(frozen=True)
class Dates:
    """The distinct dates of a column. For each row, `codes` has its date's position and `clock_s` its time of day."""

    written: Sequence[str]
    codes: Ints
    clock_s: Floats
    rows: Ints

    def rows_of(self, which: Mask) -> Ints:
        return self.rows[which[self.codes]]


def days_since_1970(dates: Dates, fallback_order: DateOrder | None) -> tuple[Floats, DateOrder | None]:
    """The days, NaN where unreadable, and their order. `fallback_order` applies only if no date shows it."""
    parts = [_parts(written) for written in dates.written]
    day_first = np.array([_day(each, DateOrder.DAY_FIRST) for each in parts], float)
    if all(not each[0] or _has_year_first(each) for each in parts):
        return day_first, fallback_order
    month_first = np.array([_day(each, DateOrder.MONTH_FIRST) for each in parts], float)
    _refuse_year_first(parts, day_first, month_first)
    days = {DateOrder.DAY_FIRST: day_first, DateOrder.MONTH_FIRST: month_first}
    if order := _order_shown(dates, day_first, month_first):
        return _without_half_converted(dates, parts, days[order]), order
    if fallback_order or not (ambiguous := np.isfinite(day_first) & (day_first != month_first)).any():
        return days[fallback_order or DateOrder.DAY_FIRST], fallback_order
    if len(unbroken := [order for order in DateOrder if _runs_through_midnight(dates, days[order])]) == 1:
        return _without_half_converted(dates, parts, days[unbroken[0]]), unbroken[0]
    raise OpenDateOrderError(
        f"no date shows whether the day or the month comes first, as in row {dates.rows_of(ambiguous)[0]}. "
        "Give --date-order day-first or --date-order month-first."
    )


def _order_shown(dates: Dates, day_first: Floats, month_first: Floats) -> DateOrder | None:
    by_day = dates.rows_of(np.isfinite(day_first) & np.isnan(month_first))
    by_month = dates.rows_of(np.isfinite(month_first) & np.isnan(day_first))
    if (fewer := min(len(by_day), len(by_month))) and not are_stray(fewer, len(by_day) + len(by_month)):
        raise GlucofedError(
            f"row {by_day[0]} has the day first but row {by_month[0]} has the month first. Write all dates one way."
        )
    if len(by_day) == len(by_month):
        return None
    return DateOrder.DAY_FIRST if len(by_day) > len(by_month) else DateOrder.MONTH_FIRST


def _runs_through_midnight(dates: Dates, days: Floats) -> bool:
    """Read the wrong way round, a record that runs through midnight would have a month's gap just there."""
    time_s = np.sort(days[dates.codes] * DAY_S + np.minimum(dates.clock_s, DAY_S - 1))
    return bool(((np.diff(time_s) <= MAX_MIDNIGHT_GAP_S) & (np.diff(time_s // DAY_S) > 0)).any())


def _parts(written: str) -> Parts:
    match = written and DATE.fullmatch(plain_letters(written))
    first, second, third = filter(None, match.groups()) if match else ("", "", "")
    return first, second, third


def _has_year_first(parts: Parts) -> bool:
    return len(parts[0]) == 4 and parts[0].isdigit()


def _day(parts: Parts, order: DateOrder) -> float:
    first, second, third = parts
    if not first:
        return np.nan
    if _has_year_first(parts):
        return _count_days(first, second, third)
    if first.isalpha() or (second.isdigit() and order is DateOrder.MONTH_FIRST):
        return _count_days(third, first, second)
    return _count_days(third, second, first)


def _count_days(year: str, month: str, day: str) -> float:
    try:
        full_year = {2: FIRST_TWO_DIGIT_YEAR + (int(year) - FIRST_TWO_DIGIT_YEAR) % 100, 4: int(year)}[len(year)]
        return (date(full_year, _month(month), int(day)) - date(1970, 1, 1)).days
    except (ValueError, KeyError):
        return np.nan


@cache
def _month(written: str) -> int:
    named = (number for number, starts in enumerate(MONTHS, start=1) if re.match(starts, written))
    return int(written) if written.isdigit() else next(named, 0)


def _refuse_year_first(parts: list[Parts], day_first: Floats, month_first: Floats) -> None:
    """Read the usual way, 24-03-01 and 24-03-02 would lie a year apart."""
    year_first = np.array([_count_days(*each) if len(each[2]) == 2 else np.nan for each in parts])
    readable = [days for days in (day_first, month_first) if np.isfinite(days).any()]
    spans = [_span(days) for days in readable if np.isfinite(days).sum() == np.isfinite(year_first).sum()]
    if spans and min(spans) > max(SCATTER_RATIO * _span(year_first), 300):
        raise GlucofedError("the dates seem to begin with a year of two digits. Write the years in full.")


def _without_half_converted(dates: Dates, parts: list[Parts], days: Floats) -> Floats:
    """A spreadsheet set to the other order turns 03/04 into a date the wrong way round, and leaves 13/04 as text."""
    converted = np.array([_has_year_first(each) for each in parts]) & np.isfinite(days)
    swapped = days.copy()
    swapped[converted] = [_count_days(parts[at][0], parts[at][2], parts[at][1]) for at in np.flatnonzero(converted)]
    if not (np.isfinite(swapped[converted]).all() and _span(swapped) < _span(days)):
        return days
    if are_stray(len(rows := dates.rows_of(converted)), len(dates.rows)):
        return np.where(converted, np.nan, days)
    raise GlucofedError(
        f"a spreadsheet seems to have swapped the day and month of some dates, as in row {rows[0]}. "
        "Use the export as the device wrote it."
    )


def _span(days: Floats) -> float:
    return float(np.nanmax(days) - np.nanmin(days))
