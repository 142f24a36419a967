"""Glooko: a zip of tables. Their titles follow the account's language, but their names and column order do not."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import PurePath

import numpy as np

from glucofed.records.channels import IN_CALCULATOR, Channel, Event
from glucofed.records.insulins import rapid_share
from glucofed.records.options import DateOrder
from glucofed.records.readers.doses import (
    EXCHANGES,
    TYPED_UNITS,
    add_carbs,
    add_insulin,
    delivered_u_per_h,
    drop_unlisted,
    is_fill,
    warn_of_no_duration,
)
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns, retitle, translated
from glucofed.records.readers.glucose import HIGH, LOW, add_glucose, unit_in_title
from glucofed.records.tables.source import HEAD_BYTES, Source
from glucofed.records.tables.stamps import Stamps
from glucofed.records.tables.table import Header, IsHeader, plain_letters
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S

NAME = "Glooko"
FILE_NAME = re.compile(r"([a-z_]+)_data(?:_\d+)?(?: ?\(\d+\))?\..*")
# The line above the titles has a name and a range of dates, each after a colon.
FIRST_LINE = re.compile(rb"^[^\n:]{1,40}:[^\n]*[,;\t][^\n:]{1,60}:[^\n]*\d ?- ?\d", re.MULTILINE)
# Beyond its range, a sensor's reading is written as 1 or 2001 mg/dL, or as that in mmol/L.
BEYOND = (rf"{LOW}|0[.,]10*|1(?:[.,]0*)?", rf"{HIGH}|111[.,]10*|2001(?:[.,]0*)?")
# A whole day's total is stamped late in the evening, and that of the last day with the time of the upload.
LATE_S = 23 * HOUR_S


def _sensor(file: Extractor, stamps: Stamps) -> None:
    column = file.find("glucose.*")
    # In mg/dL, 111.1 is an ordinary reading.
    beyond = BEYOND if "mmol" in str(column) else (BEYOND[0], rf"{HIGH}|2001(?:[.,]0*)?")
    add_glucose(file, Channel.GLUCOSE, stamps, column, beyond=beyond)


def _meter(file: Extractor, stamps: Stamps) -> None:
    add_glucose(file, Channel.FINGERSTICK, stamps, file.find("glucose.*"))


def _boluses(file: Extractor, stamps: Stamps) -> None:
    """The glucose in this table is the calculator's input, which may be the sensor's."""
    units, extended = file.numbers("bolus", unit=TYPED_UNITS[Channel.BOLUS]), file.numbers(file.find("extended"))
    parts = np.nansum([file.numbers(file.find("normal")), extended], axis=0)
    units = np.where(np.isnan(units), parts, units)
    file.add(Channel.BOLUS, stamps, units, ~is_fill(file, units > 0, file.find("kind")))
    warn_of_no_duration(file, extended > 0)
    file.is_from_pump = len(units) > 0


def _basal(file: Extractor, stamps: Stamps) -> None:
    duration_s = file.numbers("duration") * MINUTE_S
    delivered = delivered_u_per_h(file.numbers(file.find("amount")), duration_s)
    rate = np.where(np.isnan(delivered), file.numbers("rate"), delivered)
    # A row with neither a rate nor a percentage is a suspension, whatever the language calls it.
    rate = np.where(np.isnan(rate) & ~(np.abs(file.numbers(file.find("percent"))) > 0), 0, rate)
    file.drop_doses("a temporary basal has a percentage but no rate", np.isnan(rate))
    file.add(Event.BASAL_SEGMENT, stamps, rate, duration_s=duration_s)


def _totals(file: Extractor, stamps: Stamps) -> None:
    """Totals are no doses. But Omnipod's automatic basal shows nowhere else."""
    into_day_s = stamps.either_s % DAY_S
    covered_s = np.where((into_day_s == 0) | (into_day_s >= LATE_S), DAY_S, into_day_s)
    file.add(Event.BASAL_TOTAL, stamps.later(-into_day_s), file.numbers("basal"), duration_s=covered_s)


def _injections(file: Extractor, stamps: Stamps) -> None:
    units, name, kind = file.numbers("dose"), "name", file.find("kind")
    units = np.where(is_fill(file, units > 0, name, kind), np.nan, units)
    by_name, by_kind = (file.mapped(column, rapid_share, units > 0) for column in (name, kind))
    share = np.where(np.isnan(by_name), by_kind, by_name)
    unlisted = (units > 0) & np.isnan(share)
    drop_unlisted(file, filter(None, file.text(name)[unlisted]), unlisted)
    add_insulin(file, stamps, units, share)


def _nothing(file: Extractor, stamps: Stamps) -> None:
    """Only its carbs are read, if it has any."""


@dataclass(frozen=True)
class _Layout:
    # The columns after the time, in order, each with a part of its English title.
    columns: dict[str, str]
    read: Callable[[Extractor, Stamps], None] = _nothing
    # By this title, an English table is recognised under any name.
    english: str | None = None


_BOLUS = {"kind": "type", "entered": "glucose", "carbs": "carbs_input", "ratio": "ratio", "bolus": "insulin_deliv"}
_BASAL = {"kind": "type", "duration": "duration", "percent": "percent", "rate": "^rate", "amount": "insulin_deliv"}
LAYOUTS = {
    "cgm": _Layout({"glucose": "glucose"}, _sensor, "cgm_glucose_value.*"),
    "bg": _Layout({"glucose": "glucose"}, _meter, "manual_reading"),
    "bolus": _Layout(_BOLUS | {"normal": "initial", "extended": "extended"}, _boluses, "initial_delivery.*"),
    "basal": _Layout(_BASAL, _basal, "percentage"),
    "insulin": _Layout({"bolus": "bolus", "total": "insulin", "basal": "basal"}, _totals, "total_basal.*"),
    "manual_insulin": _Layout({"name": "name", "dose": "value", "kind": "type"}, _injections),
    "food": _Layout({"name": "name", "carbs": "carbs"}),
    **dict.fromkeys(("cgm_carbs", "carbs"), _Layout({"carbs": "carbs"})),
    **dict.fromkeys(("alarms", "exercise", "medication", "notes"), _Layout({})),
}


def formats(source: Source) -> list[Format]:
    found = [_format(layout, partial(_is_english, layout)) for layout in LAYOUTS.values() if layout.english]
    named = FILE_NAME.fullmatch(PurePath(source.name).name.lower())
    if named and (layout := LAYOUTS.get(named[1])):
        has_first_line = bool(FIRST_LINE.search(source.data[:HEAD_BYTES].replace(b"\0", b"")))
        found.insert(0, _format(layout, partial(_is_header, has_first_line)))
    return found


def _format(layout: _Layout, is_header: IsHeader) -> Format:
    return Format(NAME, is_header, partial(_read, layout), unused=".*" if layout.read is _nothing else "")


def _is_english(layout: _Layout, header: Header) -> bool:
    return has_columns("timestamp", str(layout.english), "serial_number")(header)


def _is_header(has_first_line: bool, header: Header) -> bool:
    titles = list(filter(None, header))
    is_titles = len(titles) > 1 and not any(re.search(r"\d", title) for title in titles)
    return is_titles and (has_first_line or _is_serial(titles[-1]))


def _is_serial(title: str) -> bool:
    return "seri" in plain_letters(title)


def _read(layout: _Layout, file: Extractor) -> None:
    if not layout.columns or not len(file.table.rows):
        return
    header, positions = file.table.header, _positions(file, layout)
    in_exchanges = "carbs" in positions and bool(re.fullmatch(EXCHANGES, header[positions["carbs"]]))
    retitle(file, positions)
    # No country writes the month first with dots.
    order = DateOrder.DAY_FIRST if file.matches("time", r"\d\d?\.\d\d?\..*").any() else None
    stamps = file.stamps("time", order=order)
    layout.read(file, stamps)
    grams = file.numbers(file.find("carbs"), unit=TYPED_UNITS[Channel.CARBS])
    add_carbs(file, stamps, grams, in_exchanges, flags=IN_CALCULATOR * (layout.read is _boluses))


def _positions(file: Extractor, layout: _Layout) -> dict[str, int]:
    """By title in English, and else by place. A table that lacks a column cannot be placed."""
    titles, header = {"time": "^timestamp$", **layout.columns}, file.table.header
    found, titled = translated(header, titles), list(filter(None, header))
    width = len(titled) - _is_serial(titled[-1])
    if "time" in found and len(found) in (len(titles), width):
        return found
    is_in_order = width >= len(titles) and not _is_serial(titled[0])
    if not is_in_order or ("entered" in titles and not unit_in_title(header[2])):
        raise file.table.source.unrecognised("its columns are not as Glooko writes them. Use the export unchanged.")
    return {name: position for position, name in enumerate(titles)}
