"""Columns of times: a date with a clock time, seconds or milliseconds since 1970, or a spreadsheet's day count."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glucofed.errors import GlucofedError
from glucofed.records.options import DateOrder
from glucofed.records.tables.dates import Dates, days_since_1970
from glucofed.records.tables.numbers import plain_numbers
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

MAX_STAMP_BYTES = 64
ALL_NINES = bytes.maketrans(b"012345678", b"9" * 9)
# Applied to a stamp's shape, in which every digit is a 9.
CLOCK_START = re.compile(rb"[t ,_\t](?=99?[:h]99|99?\.99(?:\.99)?$|9{6})", re.IGNORECASE)
CLOCK = (
    r"^(?P<hour>\d\d?)[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d)(?:[.,]\d+)?)? ?(?:(?P<half>[ap])\.? ?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hour>1[0-4]|0?\d):?(?P<zone_minute>[0-5]\d)?)?$"
)
# A spreadsheet's days since 1900, or seconds or milliseconds since 1970.
COUNT = r"^(?:[2-6]\d{4}|1\d{9}|1\d{12})(?:\.\d+)?$"
# The last two as database dumps write them. With these many decimals, one is exact to within two minutes.
EXPONENT, MIN_EXPONENT_DECIMALS = r"^1\.\d+[eE]\+?(?:0?9|12)$", 7
# As in Tue Jun 17 07:00:00 GMT+02:00 2025, with the year after the clock time.
JAVA_STAMP = r"^([A-Za-z]{3} [A-Za-z]{3} \d\d) (\d\d:\d\d:\d\d \S+) (\d{4})$"
OFFSET = r"(?:^|:\d\d(?:[.,]\d+)?) ?(?P<zone>(?:z|utc|gmt)|(?:utc|gmt)?[+-][\d:]{1,5})(?: \d{4}| \(.*\))?$"
SPREADSHEET_DAYS_TO_1970 = 25_569


@dataclass(frozen=True)
class Stamps:
    """Seconds since 1970 on the patient's clock and in UTC, each NaN where the file does not tell."""

    wall_s: Floats
    utc_s: Floats

    @property
    def readable(self) -> Mask:
        return np.isfinite(self.wall_s) | np.isfinite(self.utc_s)

    @property
    def either_s(self) -> Floats:
        return np.where(np.isnan(self.utc_s), self.wall_s, self.utc_s)

    def later(self, seconds: Floats | float) -> "Stamps":
        return Stamps(self.wall_s + seconds, self.utc_s + seconds)

    def where(self, rows: Mask) -> "Stamps":
        return Stamps(np.where(rows, self.wall_s, np.nan), np.where(rows, self.utc_s, np.nan))

    def otherwise(self, other: "Stamps") -> "Stamps":
        own = self.readable
        return Stamps(np.where(own, self.wall_s, other.wall_s), np.where(own, self.utc_s, other.utc_s))

    def in_utc(self, offset_s: Floats | float = np.nan) -> "Stamps":
        """For a column that is known to be in UTC, with the patient's offset where that is given apart."""
        stated = np.where(np.isnan(self.utc_s), np.nan, self.wall_s)
        return Stamps(np.where(np.isnan(offset_s), stated, self.either_s + offset_s), self.either_s)


def parse_stamps(cells: "pd.Series[str]", fallback_order: DateOrder | None) -> tuple[Stamps, DateOrder | None]:
    """Read a column that has the file's row numbers as its index, and say in which order its dates were."""
    filled = np.asarray(cells != "")
    first = cells.iloc[int(filled.argmax())] if len(cells) else ""
    if re.match(f"{COUNT}|{EXPONENT}", first.replace(",", ".")):
        counted = _counted(cells)
        if counted.readable[filled].all():
            return counted, fallback_order
    if re.match(JAVA_STAMP, first):
        cells = cells.str.replace(JAVA_STAMP, r"\1 \3 \2", regex=True)
    # A column holds few distinct dates and clock times, so each is parsed once.
    (date_codes, dates), (clock_codes, clocks) = map(_distinct, _split(cells))
    dates = dates.str.replace(r"^'|[ ,_]*(?:at |- |t)?$", "", regex=True)
    counted, bare = _counted(dates), (clocks == "").to_numpy()[clock_codes]
    # Spreadsheets save midnight as a bare date.
    seconds, offset_s, only_utc = _clocks(clocks.mask(clocks == "", "00:00"))
    seconds, offset_s, only_utc = seconds[clock_codes], offset_s[clock_codes], only_utc[clock_codes]
    spelt = Dates(dates.mask(counted.readable, "").tolist(), date_codes, seconds, cells.index.to_numpy())
    distinct_days, order = days_since_1970(spelt, fallback_order)
    days = distinct_days[date_codes]
    if np.isfinite(days).sum() > 1 and bare[np.isfinite(days)].all():
        raise GlucofedError("the dates have no time of day. If that is in another column, give --column time=NAME.")

    written_s = days * DAY_S + seconds
    stamps = Stamps(np.where(only_utc, np.nan, written_s), written_s - offset_s)
    # A spreadsheet's whole day count can stand beside a clock time, as a date does.
    return stamps.otherwise(Stamps(counted.wall_s[date_codes] + seconds, counted.utc_s[date_codes])), order


def no_stamps(count: int) -> Stamps:
    return Stamps(np.full(count, np.nan), np.full(count, np.nan))


def join_date_and_clock(dates: "pd.Series[str]", clocks: "pd.Series[str]") -> "pd.Series[str]":
    """A row without a clock time stays empty, not midnight. A full timestamp in the clock column is kept as it is."""
    days = dates.str.replace(r"[T ]+(?:0?0:00(?::00)?|12:00(?::00)? ?[Aa][Mm])$", "", regex=True)
    joined = (days + " " + clocks).mask(clocks.str.contains(r"\d[-/]\d+[-/]\d|\d{4}.*:|^\d{10}"), clocks)
    return joined.mask(clocks == "", "")


def parse_offsets_s(cells: "pd.Series[str]") -> Floats:
    """Offsets from UTC, written as GMT+01:00 or +0100, alone or as part of a time."""
    zones = pc.struct_field(_groups(cells, f"(?i){OFFSET}"), "zone").fill_null("")
    codes, distinct = pd.factorize(pd.Series(zones, dtype="str"))
    return _clocks("00:00 " + pd.Series(distinct, dtype="str").str.lower())[1][codes]


def parse_durations_s(cells: "pd.Series[str]") -> Floats:
    """Durations written as h:mm:ss or h:mm."""
    parts = _groups(cells, r"^(?P<hour>\d{1,3}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?$")
    return _number(parts, "hour") * HOUR_S + _number(parts, "minute") * MINUTE_S + _number(parts, "second")


def _counted(text: "pd.Series[str]") -> Stamps:
    text = text.str.replace(",", ".")
    count = plain_numbers(text, COUNT)
    if np.isnan(count).any():
        count = np.where(np.isnan(count), _with_exponent(text), count)
    wall_s = np.where(count < 1e5, np.round((count - SPREADSHEET_DAYS_TO_1970) * DAY_S), np.nan)
    return Stamps(wall_s, np.floor(np.select([count > 1e12, count > 1e9], [count / 1000, count], np.nan)))


def _with_exponent(text: "pd.Series[str]") -> Floats:
    """A spreadsheet's 1.75E+12 has lost digits. A dump leaves out only zeros, so few of its times are as short."""
    count = plain_numbers(text, EXPONENT)
    if np.isnan(count).all():
        return count
    is_long = np.isfinite(count) & text.str.match(rf"1\.\d{{{MIN_EXPONENT_DECIMALS}}}").to_numpy()
    is_dump = 2 * is_long.sum() >= np.isfinite(count).sum()
    return np.where(is_long | (is_dump & ~text.str.contains("E+", regex=False).to_numpy()), count, np.nan)


def _split(cells: "pd.Series[str]") -> tuple[pa.Array, pa.Array]:
    """Split each stamp into date and clock time. The position is found once for each pattern of digits."""
    text = pa.table({"cells": cells})["cells"].combine_chunks().cast(pa.large_binary())
    text = pc.if_else(pc.greater(pc.binary_length(text), MAX_STAMP_BYTES), b"?", text)
    nulls, offsets, data = text.buffers()
    nines = pa.py_buffer(data.to_pybytes().translate(ALL_NINES) if data else b"")
    shapes = pa.Array.from_buffers(
        text.type, len(text), [nulls, offsets, nines], offset=text.offset
    ).dictionary_encode()
    starts = (CLOCK_START.search(shape) for shape in shapes.dictionary.to_pylist())
    cut = np.array([match.end() if match else MAX_STAMP_BYTES for match in starts], int)[np.asarray(shapes.indices)]
    dates = clocks = text
    for at in np.unique(cut).tolist():
        dates = pc.if_else(cut == at, pc.binary_slice(text, 0, at), dates)
        clocks = pc.if_else(cut == at, pc.binary_slice(text, at, MAX_STAMP_BYTES), clocks)
    return dates, clocks


def _distinct(parts: pa.Array) -> tuple[Ints, "pd.Series[str]"]:
    encoded = parts.dictionary_encode()
    text = pd.Series(encoded.dictionary.cast(pa.large_string()), dtype="str")
    return np.asarray(encoded.indices), text.str.lower().str.replace(r"\s+", " ", regex=True)


def _clocks(clocks: "pd.Series[str]") -> tuple[Floats, Floats, Mask]:
    """Seconds since midnight, the offset from UTC, and whether the time is UTC's rather than the patient's."""
    parts = _groups(clocks, CLOCK)
    hour, afternoon = _number(parts, "hour"), _is(parts, "half", "p")
    hour = np.where((afternoon | _is(parts, "half", "a")) & (hour <= 12), hour % 12 + 12 * afternoon, hour)
    seconds: Floats = hour * HOUR_S + _number(parts, "minute") * MINUTE_S + _number(parts, "second")
    sign = 1.0 * _is(parts, "sign", "+") - _is(parts, "sign", "-")
    offset_s: Floats = sign * (_number(parts, "zone_hour") * HOUR_S + _number(parts, "zone_minute") * MINUTE_S)
    only_utc = ~_is(parts, "utc", "") & (sign == 0)
    offset_s = np.where(only_utc | (sign != 0), offset_s, np.nan)
    return np.where(seconds <= DAY_S, seconds, np.nan), offset_s, only_utc


def _groups(text: "pd.Series[str]", pattern: str) -> pa.Array:
    return pc.extract_regex(pa.array(text, pa.large_string()), pattern)


def _number(parts: pa.Array, group: str) -> Floats:
    """Zero where the group is absent, and NaN where the whole pattern did not match."""
    digits = pc.utf8_lpad(pc.struct_field(parts, group), 1, "0")
    return np.asarray(digits.cast(pa.float64()).fill_null(np.nan))


def _is(parts: pa.Array, group: str, text: str) -> Mask:
    return np.asarray(pc.equal(pc.struct_field(parts, group), text).fill_null(False))
