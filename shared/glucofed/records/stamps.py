"""Times as people and programs write them. The order of day and month is decided from a whole column."""

import re
from dataclasses import dataclass, replace
from datetime import date
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glucofed.arrays import Floats
from glucofed.errors import GlucofedError
from glucofed.records.options import DateOrder
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
DATE_AND_CLOCK = r"^'?(?P<date>.*?)(?:(?:t|[ ,]+(?:at )?)(?P<clock>\d{1,2}:\d\d.*))?$"
DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+(\d{1,4})\.?",
    re.ASCII,
)
CLOCK = re.compile(
    r"(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,]\d+)?)? ?(?:(?P<half>[ap])\.? ?m\.?)? ?"
    r"(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hour>0?\d|1[0-4]):?(?P<zone_minute>[0-5]\d)?)?",
    re.ASCII,
)


@dataclass(frozen=True)
class Stamps:
    """Seconds since 1970 as written, NaN where unreadable, and the offset from UTC, NaN where not stated."""

    wall_s: Floats
    offset_s: Floats

    def later(self, seconds: Floats | float) -> Self:
        return replace(self, wall_s=self.wall_s + seconds)


def parse_stamps(cells: "pd.Series[str]", fallback_order: DateOrder | None) -> Stamps:
    """Read a column of times. `fallback_order` applies only if no date in it shows the order."""
    text = cells.str.lower().str.replace("[\\s\u00a0\u202f]+", " ", regex=True)
    parts = pc.extract_regex(pa.array(text, pa.large_string()), DATE_AND_CLOCK)
    # A column holds few distinct dates and clock times, so each is parsed once.
    date_codes, dates = pd.factorize(pc.struct_field(parts, "date").to_pandas(), use_na_sentinel=False)
    clock_codes, clocks = pd.factorize(pc.struct_field(parts, "clock").to_pandas(), use_na_sentinel=False)
    days = _days_since_1970([str(written) for written in dates], fallback_order)
    seconds, offsets = np.array([_clock(str(written)) for written in clocks]).reshape(-1, 2).T
    return Stamps(days[date_codes] * DAY_S + seconds[clock_codes], offsets[clock_codes])


def _days_since_1970(dates: list[str], fallback_order: DateOrder | None) -> Floats:
    days = {order: np.array([_day(written, order) for written in dates]) for order in DateOrder}
    day_first, month_first = days.values()
    only_day_first = np.flatnonzero(np.isfinite(day_first) & np.isnan(month_first))
    only_month_first = np.flatnonzero(np.isfinite(month_first) & np.isnan(day_first))
    if len(only_day_first) and len(only_month_first):
        raise GlucofedError(
            f"'{dates[only_day_first[0]]}' has the day first but '{dates[only_month_first[0]]}' has the month first. "
            "Write all dates one way."
        )
    if len(only_day_first) or len(only_month_first):
        return day_first if len(only_day_first) else month_first
    ambiguous = np.flatnonzero(np.isfinite(day_first) & (day_first != month_first))
    if len(ambiguous) and fallback_order is None:
        raise GlucofedError(
            f"no date shows whether '{dates[ambiguous[0]]}' has the day or the month first. "
            "Give --date-order day-first or --date-order month-first."
        )
    return days[fallback_order or DateOrder.DAY_FIRST]


def _day(written: str, order: DateOrder) -> float:
    if not (match := DATE.fullmatch(written)):
        return np.nan
    first, second, third = match.groups()
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first.isalpha() or (second.isdigit() and order is DateOrder.MONTH_FIRST):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    try:
        month_number = int(month) if month.isdigit() else MONTHS.index(month[:3]) + 1
        full_year = {2: 2000 + int(year), 4: int(year)}[len(year)]
        return (date(full_year, month_number, int(day)) - date(1970, 1, 1)).days
    except (ValueError, KeyError):
        return np.nan


def _clock(written: str) -> tuple[float, float]:
    """Seconds since midnight, and the offset from UTC."""
    if not written:
        return 0, np.nan  # Spreadsheets save midnight as a bare date.
    if not (match := CLOCK.fullmatch(written)):
        return np.nan, np.nan
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    seconds = hour * HOUR_S + int(match["minute"]) * MINUTE_S + int(match["second"] or 0)
    offset = 0 if match["utc"] else np.nan
    if match["sign"]:
        offset = int(match["sign"] + "1") * (int(match["zone_hour"]) * HOUR_S + int(match["zone_minute"] or 0) * 60)
    return (seconds if seconds <= DAY_S else np.nan), offset
