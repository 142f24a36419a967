"""Nightscout's three collections: entries, treatments and profile. Its times are UTC."""

import json
from typing import Any

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.records.channels import PLAUSIBLE_RANGE, Channel, Event
from glucofed.records.extract import BasalSchedule
from glucofed.records.options import find_zone
from glucofed.records.readers.extractor import Column, Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.tables.stamps import Stamps, parse_offsets_s
from glucofed.records.tables.table import Header
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S, GlucoseUnit
from glucofed.utils.arrays import Floats, Mask

# Dexcom's Low and High. Smaller values are its error codes.
LOW_MG_DL, HIGH_MG_DL = 39, 401
LONG_ACTING = ".*(?:lantus|levemir|tresiba|toujeo|basaglar|abasaglar|glargin|degludec|detemir).*"
# Uploaders give an ordinary bolus the few minutes that the pump took.
MIN_EXTENDED_S = 15 * MINUTE_S

has_entries = has_columns("sgv|mbg", "date|datestring", "type|datestring|direction")


def _is_entries(header: Header) -> bool:
    return has_entries(header) and "time" not in header


def _stamps(file: Extractor, column: Column, spelt_out: Column) -> Stamps:
    """Servers turn times into UTC and keep the offset apart. An offset of zero may just mean that none was sent."""
    offset_s = file.numbers(file.find("utcoffset")) * MINUTE_S
    written_s = parse_offsets_s(file.text(spelt_out).str.replace(r"^.*:\d\d(?:\.\d+)?", "", regex=True))
    offset_s = np.where((offset_s != 0) & (np.abs(offset_s) < DAY_S), offset_s, written_s)
    return Stamps(np.full(len(offset_s), np.nan), file.stamps(column).either_s).in_utc(
        np.where(offset_s == 0, np.nan, offset_s)
    )


def _read_entries(file: Extractor) -> None:
    spelt_out = file.find("datestring")
    stamps = _stamps(file, file.find("date") or spelt_out, spelt_out)
    if not file.filled(file.find("date")).all():
        stamps = stamps.otherwise(_stamps(file, spelt_out, spelt_out))
    valid, sgv = _valid(file), file.find("sgv")
    sensed = valid & file.matches(file.find("type"), "|sgv")
    error_code = sensed & file.matches(sgv, r"-?[012]?\d|3[0-8]")
    file.note("dropped", f"a value under {LOW_MG_DL} is an error code, not glucose", error_code)
    limits = (LOW_MG_DL, HIGH_MG_DL)
    add_glucose(
        file, Channel.GLUCOSE, stamps, sgv, sensed & ~error_code, unit=GlucoseUnit.MG_DL, clipped_to_mg_dl=limits
    )
    add_glucose(file, Channel.FINGERSTICK, stamps, file.find("mbg"), valid, unit=GlucoseUnit.MG_DL)


def _read_treatments(file: Extractor) -> None:
    stamps, valid = _stamps(file, "created_at", "created_at"), _valid(file)

    def number(key: str) -> Floats:
        return file.numbers(file.find(key), valid)

    def is_event(pattern: str) -> Mask:
        return valid & file.matches(file.find("eventtype"), pattern)

    duration_s, insulin, carbs = np.nan_to_num(number("duration")) * MINUTE_S, number("insulin"), number("carbs")
    file.add(Channel.CARBS, stamps, carbs)
    long_acting = file.matches(file.find("isbasalinsulin"), "true")
    for key in ("insulintype", "insulininjections"):
        long_acting = long_acting | file.matches(file.find(key), LONG_ACTING)
    file.add(Channel.LONG_INSULIN, stamps, insulin, long_acting)

    # A combo bolus holds its immediate part in `insulin`, and the rest as a share of the whole.
    combo = is_event("combo bolus")
    extended = ~combo & ~(carbs > 0) & (duration_s >= MIN_EXTENDED_S)
    file.add(Channel.BOLUS, stamps, insulin, ~long_acting, duration_s=np.where(extended, duration_s, 0))
    rest = number("enteredinsulin") * number("splitext") / 100
    rest = np.where(np.isnan(rest), number("relative") * duration_s / HOUR_S, rest)
    also_a_temp_basal = file.matches(file.find("isemulatingtempbasal"), "true")
    file.add(Channel.BOLUS, stamps, rest, combo & ~also_a_temp_basal, duration_s=duration_s)

    # A temporary basal with no duration or rate cancels the previous one. `percent` is a change: -100 stops the basal.
    temporary, rate, factor = is_event("temp basal.*"), number("absolute"), 1 + number("percent") / 100
    scaled = temporary & np.isnan(rate) & np.isfinite(factor)
    rate = np.where(np.isnan(rate), number("rate"), rate)
    file.add(Event.TEMPORARY_FACTOR, stamps, factor, scaled, duration_s=duration_s)
    lasts_s = np.where(np.isnan(rate), 0, duration_s)
    file.add(Event.TEMPORARY_RATE, stamps, np.nan_to_num(rate), temporary & ~scaled, duration_s=lasts_s)
    file.add(
        Event.TEMPORARY_RATE, stamps, 0, is_event("suspend pump"), duration_s=np.where(duration_s, duration_s, DAY_S)
    )
    file.add(Event.TEMPORARY_RATE, stamps, 0, is_event("resume pump"))
    file.note("warning", "a profile switch is not applied to the basal rates", is_event("profile switch"))

    method = file.find("glucosetype")
    pricked = valid & (file.matches(method, "finger") | (is_event("bg check") & ~file.matches(method, "sensor")))
    add_glucose(file, Channel.FINGERSTICK, stamps, file.find("glucose"), pricked, unit_column=file.find("units"))


def _valid(file: Extractor) -> Mask:
    deleted = file.matches(file.find("isvalid"), "false")
    file.note("dropped", "the record was deleted in the app", deleted)
    return ~deleted


def _read_profile(file: Extractor) -> None:
    starts_s = file.stamps(file.find("startdate") or file.find("created_at")).either_s
    schedules = [_schedule(*row) for row in zip(starts_s, file.text("store"), file.text("defaultprofile"), strict=True)]
    readable = np.array([schedule is not None for schedule in schedules], bool)
    file.schedules += filter(None, schedules)
    file.account_for(readable)
    file.note("dropped", "the profile's start, time zone or basal rates cannot be read", ~readable)


def _schedule(start_s: float, store: str, name: str) -> BasalSchedule | None:
    low, high = PLAUSIBLE_RANGE[Channel.BASAL]
    try:
        profile = json.loads(store)[name]
        rates = {_second_of_day(entry): float(entry["value"]) for entry in profile["basal"]}
        # Loop spells the zones of fixed offset in capitals.
        zone = find_zone(profile.get("timezone", "").replace("ETC/", "Etc/"))
        plausible = rates and all(0 <= second < DAY_S and low <= rate <= high for second, rate in rates.items())
        return BasalSchedule(int(start_s), zone, rates) if plausible else None
    except (ValueError, LookupError, TypeError, AttributeError, GlucofedError):
        return None


def _second_of_day(entry: dict[str, Any]) -> int:
    if "time" not in entry:
        return int(entry["timeAsSeconds"])
    hour, minute, *_ = entry["time"].split(":")
    return int(hour) * HOUR_S + int(minute) * MINUTE_S


FORMATS = (
    Format("Nightscout entries", _is_entries, _read_entries),
    Format("Nightscout treatments", has_columns("created_at", "eventtype"), _read_treatments),
    Format("Nightscout profile", has_columns("store", "defaultprofile"), _read_profile),
)
