"""Nightscout's entries and treatments, from its API or a dump of its database. Its times are UTC."""

import json
import re

import numpy as np

from glucofed.records.channels import Channel, Event
from glucofed.records.insulins import rapid_share
from glucofed.records.readers.doses import (
    MIN_EXTENDED_S,
    TYPED_UNITS,
    add_carbs,
    add_injections,
    add_insulin,
    delivered_u_per_h,
    drop_unlisted,
    is_fill,
    labelled_share,
)
from glucofed.records.readers.extractor import Column, Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_coded_readings, add_glucose
from glucofed.records.readers.nightscout_profile import add_switches
from glucofed.records.readers.unread import NOT_OF_DOSES
from glucofed.records.tables.delimited import TIME_AS_KEY
from glucofed.records.tables.stamps import Stamps, parse_offsets_s
from glucofed.records.tables.table import Header
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S, GlucoseUnit
from glucofed.utils.arrays import Floats, Mask

# AndroidAPS writes some durations in milliseconds. None in minutes is this long.
MIN_MILLISECONDS = 60_000
# entries.csv has these columns, and no titles.
CSV_COLUMNS = ("datestring", "date", "sgv", "direction", "device")
TREATMENT_KEYS = (
    ("created_at", "eventtype"),
    ("created_at", "enteredby", "insulin|carbs"),
    ("date|mills", "eventtype", "app|enteredby|identifier|utcoffset|isvalid"),
)
MEAL_EVENTS = "|<none>|.*(?:meal|snack|carb|wizard).*"
HAS_LIST = r".*\{.*"

has_entries = has_columns("sgv|mbg", "date|datestring", "type|datestring|direction")


def _is_untitled(first_row: Header) -> bool:
    return len(first_row) >= 3 and bool(TIME_AS_KEY.fullmatch(first_row[0]) and re.match(r"1\d{12}", first_row[1]))


def _is_entries(header: Header) -> bool:
    return (has_entries(header) and "time" not in header) or _is_untitled(header)


def _is_treatments(header: Header) -> bool:
    return any(has_columns(*keys)(header) for keys in TREATMENT_KEYS)


def _stamps(file: Extractor, spelt_out: Column, *columns: Column) -> Stamps:
    """Servers turn times into UTC and keep the offset apart. An offset of zero may just mean that none was sent."""

    def usable(offset_s: Floats) -> Floats:
        return np.where((offset_s != 0) & (np.abs(offset_s) < DAY_S), offset_s, np.nan)

    offset_s = usable(file.numbers(file.find("utcoffset"), of_doses=False) * MINUTE_S)
    if spelt_out:
        written_s = parse_offsets_s(file.text(spelt_out))
        offset_s = np.where(np.isnan(offset_s), usable(written_s), offset_s)
    utc_s = file.first_time_s(*columns)
    return Stamps(utc_s + offset_s, utc_s)


def _read_entries(file: Extractor) -> None:
    if _is_untitled(file.table.header):
        file.table = file.table.retitled([*CSV_COLUMNS, *[""] * len(file.table.header)][: len(file.table.header)])
    spelt_out, valid, sgv = file.find("datestring"), _valid(file), file.find("sgv")
    stamps = _stamps(file, spelt_out, file.find("date"), spelt_out)
    file.set_uploaders(file.find("device"))
    capped = file.matches(sgv, r"400(?:\.0*)?")
    capped &= capped.any() and file.matches(file.find("device"), ".*xdrip.*")
    add_coded_readings(file, stamps, sgv, valid & file.matches(file.find("type"), "|sgv"), capped=capped)
    add_glucose(file, Channel.FINGERSTICK, stamps, file.find("mbg"), valid, unit=GlucoseUnit.MG_DL)


def _read_treatments(file: Extractor) -> None:
    created, valid = file.find("created_at"), _valid(file)
    stamps = _stamps(file, created, created, file.find("date"), file.find("mills"))
    file.set_uploaders(file.find("enteredby"), file.find("device"), file.find("app"))
    duration = file.numbers(file.find("duration"), valid)
    duration_s = file.numbers(file.find("durationinmilliseconds"), valid) / 1000
    stated_s = np.where(duration >= MIN_MILLISECONDS, duration / 1000, duration * MINUTE_S)
    duration_s = np.nan_to_num(np.where(np.isnan(duration_s), stated_s, duration_s))

    _doses(file, stamps, valid, duration_s)
    _basal(file, stamps, valid, duration_s)
    add_switches(file, stamps, duration_s, valid & _is_event(file, "profile switch"))
    method = file.find("glucosetype")
    pricked = file.matches(method, "finger") | (_is_event(file, "bg check") & ~file.matches(method, "sensor"))
    add_glucose(
        file, Channel.FINGERSTICK, stamps, file.find("glucose"), valid & pricked, unit_column=file.find("units")
    )


def _doses(file: Extractor, stamps: Stamps, valid: Mask, duration_s: Floats) -> None:
    def number(key: str, unit: str | None = None) -> Floats:
        return file.numbers(file.find(key), valid, unit)

    insulin, carbs = number("insulin", TYPED_UNITS[Channel.BOLUS]), number("carbs", TYPED_UNITS[Channel.CARBS])
    is_priming = _is_priming(file, valid, insulin)
    insulin = np.where(is_priming, np.nan, insulin)
    extended_s = np.where(duration_s >= MIN_EXTENDED_S, duration_s, 0)
    add_carbs(file, stamps, carbs, duration_s=np.where(_is_event(file, MEAL_EVENTS), extended_s, 0))

    # A combo bolus holds its immediate part in `insulin`, and the rest as a share of the whole.
    combo = valid & _is_event(file, "combo bolus")
    insulin = np.where(_add_injections(file, stamps, valid & ~is_priming, insulin), np.nan, insulin)
    rest = number("enteredinsulin") * number("splitext") / 100
    rest = np.where(np.isnan(rest), number("relative") * duration_s / HOUR_S, rest)
    also_a_temp_basal = file.matches(file.find("isemulatingtempbasal"), "true")
    rest = np.where(combo & ~also_a_temp_basal, rest, np.nan)
    share = _rapid_share(file, (insulin > 0) | (rest > 0))
    add_insulin(file, stamps, insulin, share, np.where(combo | (carbs > 0), 0, extended_s))
    add_insulin(file, stamps, rest, share, duration_s)


def _is_priming(file: Extractor, valid: Mask, insulin: Floats) -> Mask:
    """xDrip+ lists a pen's priming shot, and leaves it out of the sum. Other apps label it."""
    is_listed = valid & file.matches(file.find("insulininjections"), HAS_LIST)
    file.note("skipped", "priming is no dose", is_listed & (insulin == 0))
    labels = map(file.find, ("type", "eventtype", "notes"))
    return (is_listed & (insulin == 0)) | is_fill(file, is_listed | (insulin > 0), *labels)


def _rapid_share(file: Extractor, given: Mask) -> Floats:
    """Each uploader has its own way to mark long-acting insulin."""
    name, notes, events = file.find("insulintype"), file.find("notes"), file.find("eventtype")
    named = given & ~file.matches(name, "|unknown|null|none")
    share = np.where(named, file.mapped(name, rapid_share, named), 1)
    share = labelled_share(file, events, given & ~named & ~_is_event(file, "temp.*"), share)
    # Juggluco's name is the user's own label, and its note gives the kind.
    share = np.where(np.isnan(share) & file.matches(notes, "rapid-acting"), 1, share)
    share = labelled_share(file, notes, given & (np.isnan(share) | ~named | file.matches(notes, "long-acting")), share)
    share = np.where(file.matches(file.find("isbasalinsulin"), "true"), 0, share)
    drop_unlisted(file, file.text(name)[np.isnan(share)], np.isnan(share))
    return share


def _add_injections(file: Extractor, stamps: Stamps, valid: Mask, insulin: Floats) -> Mask:
    """xDrip+ lists each insulin of a record, and gives their sum as `insulin`. Returns the rows that have a list."""
    column = file.find("insulininjections")
    rows = np.flatnonzero(valid & file.matches(column, HAS_LIST)).tolist()
    found = {at: _injections(cell, insulin[at]) for at, cell in zip(rows, file.text(column).iloc[rows], strict=True)}
    has_list, damaged = np.zeros((2, len(valid)), bool)
    for at, injections in found.items():
        has_list[at], damaged[at] = injections != [], injections is None
    file.drop_doses("the list of injections cannot be read", damaged)
    add_injections(file, stamps, {at: injections for at, injections in found.items() if injections})
    return has_list


def _injections(cell: str, total_u: float) -> list[tuple[str, float]] | None:
    """Names and units. Empty if none is named, so that the record's other marks decide, and None if it is damaged."""
    try:
        listed = json.loads(cell)
        found = [
            (str(each.get("insulin") or "unknown"), float(each.get("units", total_u / len(listed)))) for each in listed
        ]
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
        return None
    if not all(units >= 0 for _, units in found) or (len(found) > 1 and any("units" not in each for each in listed)):
        return None
    if all(name.lower() == "unknown" for name, _ in found):
        return []
    # xDrip+ calls a dose "unknown" if no insulin was chosen, and treats it as a bolus.
    return [("bolus" if name.lower() == "unknown" else name, units) for name, units in found if units > 0]


def _basal(file: Extractor, stamps: Stamps, valid: Mask, duration_s: Floats) -> None:
    """A temporary basal with no duration or rate cancels the previous one."""
    temporary = valid & _is_event(file, "temp basal.*")
    file.is_from_pump = bool(temporary.any())

    def number(key: str) -> Floats:
        return file.numbers(file.find(key), temporary)

    # A pump gives whole pulses, so the amount that Loop reports can differ from the rate that it asked for.
    starts_s = np.append(np.unique(stamps.utc_s[temporary & stamps.readable]), np.inf)
    next_s = starts_s[np.searchsorted(starts_s[:-1], stamps.utc_s, side="right")]
    rate = delivered_u_per_h(number("amount"), np.minimum(duration_s, next_s - stamps.utc_s))
    absolute, stated = number("absolute"), number("rate")
    rate = np.where(np.isnan(rate), np.where(np.isnan(absolute), stated, absolute), rate)
    # `percent` is a change: -100 stops the basal. OpenAPS may put a percentage of the schedule under `rate`.
    factor, in_percent = 1 + number("percent") / 100, file.matches(file.find("temp"), "percent") & np.isnan(absolute)
    factor = np.where(in_percent & np.isnan(factor), stated / 100, factor)
    scaled = np.isfinite(factor) & (np.isnan(rate) | in_percent)
    file.add(Event.TEMPORARY_FACTOR, stamps, factor, scaled, duration_s=duration_s)
    lasts_s = np.where(np.isnan(rate), 0, duration_s)
    file.add(Event.TEMPORARY_RATE, stamps, np.nan_to_num(rate), temporary & ~scaled, duration_s=lasts_s)
    suspended, resumed = (valid & _says_pump(file, verb) for verb in ("suspend(?:ed)?", "resumed?"))
    # Loop sends a suspension as a temporary basal, which has no duration until the pump resumes.
    suspended |= temporary & (duration_s == 0) & file.matches(file.find("reason"), "suspend(?:ed)?")
    file.add(Event.SUSPENSION, stamps, 0, suspended, duration_s=np.where(duration_s, duration_s, DAY_S))
    file.add(Event.SUSPENSION, stamps, 0, resumed)


def _says_pump(file: Extractor, verb: str) -> Mask:
    """Trio puts the event into a note's text, and OpenAPS into its `_type`."""
    words = f"{verb} ?pump|pump ?{verb}"
    in_note = file.matches(file.find("notes"), words) | file.matches(file.find("type"), words)
    return _is_event(file, words) | (in_note & _is_event(file, "|note|announcement"))


def _is_event(file: Extractor, pattern: str) -> Mask:
    return file.matches(file.find("eventtype"), pattern)


def _valid(file: Extractor) -> Mask:
    deleted = file.matches(file.find("isvalid"), "false")
    file.note("dropped", "the record was deleted in the app", deleted)
    return ~deleted


FORMATS = (
    Format("Nightscout entries", _is_entries, _read_entries, unused=NOT_OF_DOSES),
    Format("Nightscout treatments", _is_treatments, _read_treatments, unused=f"{NOT_OF_DOSES}|bolusid|insulinneeds.*"),
)
