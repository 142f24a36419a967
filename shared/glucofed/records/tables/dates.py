"""Dates as people and programs write them. The order of day and month is decided from a whole column."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date
from functools import cache

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.records.options import DateOrder
from glucofed.utils.arrays import Floats, Ints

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

Parts = tuple[str, str, str]


def days_since_1970(
    dates: Sequence[str], first_rows: Ints, fallback_order: DateOrder | None
) -> tuple[Floats, DateOrder | None]:
    """The days, NaN where unreadable, and their order. `fallback_order` applies only if no date shows it."""
    parts = [_parts(written) for written in dates]
    day_first, month_first = (np.array([_day(each, order) for each in parts]) for order in DateOrder)
    only_day_first = np.isfinite(day_first) & np.isnan(month_first)
    only_month_first = np.isfinite(month_first) & np.isnan(day_first)
    _refuse_year_first(parts, day_first, month_first)
    if only_day_first.any() and only_month_first.any():
        raise GlucofedError(
            f"row {first_rows[only_day_first][0]} has the day first but row {first_rows[only_month_first][0]} has "
            "the month first. Write all dates one way."
        )
    if only_day_first.any() or only_month_first.any():
        days = day_first if only_day_first.any() else month_first
        _refuse_half_converted(parts, days, first_rows)
        return days, DateOrder.DAY_FIRST if only_day_first.any() else DateOrder.MONTH_FIRST
    if fallback_order is None and (ambiguous := np.isfinite(day_first) & (day_first != month_first)).any():
        raise GlucofedError(
            f"no date shows whether the day or the month comes first, as in row {first_rows[ambiguous][0]}. "
            "Give --date-order day-first or --date-order month-first."
        )
    return month_first if fallback_order is DateOrder.MONTH_FIRST else day_first, fallback_order


def _parts(written: str) -> Parts:
    if not written.isascii():
        written = unicodedata.normalize("NFKD", written).encode("ascii", "ignore").decode()
    first, second, third = filter(None, match.groups()) if (match := DATE.fullmatch(written)) else ("", "", "")
    return first, second, third


def _has_year_first(parts: Parts) -> bool:
    return len(parts[0]) == 4 and parts[0].isdigit()


def _day(parts: Parts, order: DateOrder) -> float:
    first, second, third = parts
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


def _refuse_half_converted(parts: list[Parts], days: Floats, first_rows: Ints) -> None:
    """A spreadsheet set to the other order turns 03/04 into a date the wrong way round, and leaves 13/04 as text."""
    converted = np.array([_has_year_first(each) for each in parts]) & np.isfinite(days)
    swapped = days.copy()
    swapped[converted] = [_count_days(parts[at][0], parts[at][2], parts[at][1]) for at in np.flatnonzero(converted)]
    if np.isfinite(swapped[converted]).all() and _span(swapped) < _span(days):
        raise GlucofedError(
            f"a spreadsheet seems to have swapped the day and month of some dates, as in row "
            f"{first_rows[converted][0]}. Use the export as the device wrote it."
        )


def _span(days: Floats) -> float:
    return float(np.nanmax(days) - np.nanmin(days))
