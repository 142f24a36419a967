"""The formats that differ from an ordinary table in little but their titles."""

from dataclasses import replace
from functools import partial

import numpy as np

from glucofed.records.channels import IN_CALCULATOR, SENSOR_RANGE_MG_DL, Channel, Event
from glucofed.records.options import DateOrder
from glucofed.records.readers.described import Time, Values, described, find
from glucofed.records.readers.doses import EXCHANGES, EXTENDED, INSULIN_UNITS, is_fill, warn_of_no_duration
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format
from glucofed.records.readers.glucose import UNIT, add_coded_readings
from glucofed.records.readers.juggluco import add_journal_insulin
from glucofed.records.readers.libre import RANGE_MG_DL
from glucofed.records.readers.titles import columns_by_role
from glucofed.records.tables.stamps import Stamps
from glucofed.records.units import MINUTE_S, GlucoseUnit


def _diasend_boluses(file: Extractor, stamps: Stamps) -> None:
    """A combination may state both its parts, one, or neither. Then all of it is spread over its duration."""
    titles = ("bolus volume.*", "immediate volume.*", "extended volume.*", "duration.*")
    total, at_once, later, duration_min = (file.numbers(find(file, title)) for title in titles)
    total = np.where(np.isnan(total), np.nansum([at_once, later], axis=0), total)
    kind, duration_s = find(file, "bolus type"), np.nan_to_num(duration_min) * MINUTE_S
    total[is_fill(file, total > 0, kind, find(file, "notes"))] = np.nan
    at_once = np.minimum(np.where(np.isnan(at_once), np.nan_to_num(total - later).clip(0), at_once), total).round(6)
    file.add(Channel.BOLUS, stamps, at_once)
    file.add(Channel.BOLUS, stamps, (total - at_once).round(6), duration_s=duration_s)
    warn_of_no_duration(file, (total > at_once) & (duration_s == 0) & ((later > 0) | file.matches(kind, EXTENDED)))


def _diasend_glucose(kind: Channel, sheet_title: str) -> Format:
    """The meter's sheet and the sensor's have the same titles. One with other records too is an ordinary table."""
    sheet = described("Diasend", [_TIME.title, UNIT], _TIME, Values(kind, UNIT), source="serial number")
    return replace(
        sheet,
        is_header=lambda header: sheet.is_header(header) and len(columns_by_role(header, {})) == 2,
        sheet_title=sheet_title,
    )


_TIME = Time("time|zeit|tijd|heure|hora", order=DateOrder.DAY_FIRST)
DIASEND = (
    _diasend_glucose(Channel.FINGERSTICK, r"n[aoi]+m\w* \w+ (?:gl|blu|blo).*"),
    _diasend_glucose(Channel.GLUCOSE, "cgm"),
    described(
        "Diasend",
        [_TIME.title, "basal amount.*", "bolus volume.*"],
        _TIME,
        Values(Channel.BASAL, "basal amount.*"),
        _diasend_boluses,
        Values(Channel.CARBS, "carbs(?: g)?", flags=IN_CALCULATOR),
        unused="total daily .*",
        is_from_pump=True,
    ),
)

GLUROO = described(
    "Gluroo",
    ["date", "bgl", "msg type"],
    Time("date"),
    # A message repeats the latest reading.
    Values(Channel.GLUCOSE, "bgl", {"msg type": "", "typename|event type": "|.*reading"}),
    Values(Channel.FINGERSTICK, "fp bgl"),
    Values(Channel.BOLUS, "dose units", {"msg type": "dose_insulin"}, labels=["description", "text"]),
    Values(Channel.LONG_INSULIN, "dose units", {"msg type": "dose_basal_insulin"}, labels=["text"]),
    Values(Channel.CARBS, "food g", {"msg type": "announce_meal|intervention_snack"}),
    Values(None, "dose units"),
    Values(None, "food g"),
    source="sender id",
    unused="bgl date millis|food .*|message basal change|action mins|exercise .*|trend",
)

_UTC = Time("timestamp", offset_min="time zone off set")
_yourloops = partial(described, "YourLoops")
YOURLOOPS = (
    _yourloops(
        [_UTC.title, _UTC.offset_min, "value", "cgm model"],
        _UTC,
        Values(Channel.GLUCOSE, "value", unit_title="units", limits_mg_dl=SENSOR_RANGE_MG_DL),
        source="cgm model",
    ),
    _yourloops(
        [_UTC.title, _UTC.offset_min, "duration in milliseconds", "rate"],
        _UTC,
        Values(Event.BASAL_SEGMENT, "rate", duration_ms="duration in milliseconds"),
        is_from_pump=True,
    ),
    _yourloops(
        [_UTC.title, _UTC.offset_min, "delivered"],
        _UTC,
        Values(Channel.BOLUS, "delivered", labels=["type"]),
        unused="required|insulin on board|biphasic id|part",
        is_from_pump=True,
    ),
    # A meal's bolus is also in the table of boluses.
    _yourloops(
        [_UTC.title, _UTC.offset_min, "carbs value|confirmed carbs"],
        _UTC,
        Values(Channel.CARBS, "carbs value|confirmed carbs", unit_title="carb unit|confirmed carbs units"),
        unused="bolus .*|recommended .*",
    ),
    # Alarms, activity and settings hold no records.
    _yourloops([_UTC.title, _UTC.offset_min, "acknowledge status|reported intensity|start"], None, unused=".*"),
    _yourloops(["name", "(?:sw|os) version.*|effective date", "manufacturer|unit"], None, unused=".*"),
)

# Titles and events follow the app's language, so a row's unit says what it is.
_EVENT, _VALUE = "ereignis|event[oa]?|.v.nement|gebeurtenis|h.ndelse|typ[eo]?", "wert|valu?e|valeur|valore?|w?[av].*rde"
_UNIT, _NOTE = "einheit|uni[td].{0,2}|een?heid|enhe[td]", "not.*"
_WHEN = Time("datum|dat[eao]|fecha", "(?:uhr)?zeit|time|heure|h?ora|tij?d", DateOrder.DAY_FIRST)
MYLIFE = described(
    "mylife",
    [_WHEN.title, _WHEN.clock, _EVENT, _VALUE, _UNIT, "informa.*"],
    _WHEN,
    Values(None, _VALUE, {_EVENT: ".*(?:total|gesamt|summe).*", _UNIT: INSULIN_UNITS}),
    Values(Channel.BOLUS, _VALUE, {_EVENT: ".*bol[ou].*", _UNIT: INSULIN_UNITS}, labels=[_EVENT, _NOTE]),
    Values(Channel.BOLUS, _VALUE, {_UNIT: INSULIN_UNITS}, name=_EVENT),
    Values(Channel.BASAL, _VALUE, {_EVENT: "(?:basa|d.bit|tasa).*", _UNIT: f"(?:{INSULIN_UNITS}) ?/ ?.*"}),
    Values(Channel.CARBS, _VALUE, {_UNIT: f"gr?(?: .*)?|{EXCHANGES}"}, unit_title=_UNIT),
    Values(Channel.KETONE, _VALUE, {_EVENT: ".*[kc]h?[eé]ton.*"}),
    Values(Channel.GLUCOSE, _VALUE, {_EVENT: ".*(?:cgm|sensor|capteur).*", _UNIT: UNIT}, unit_title=_UNIT),
    Values(Channel.FINGERSTICK, _VALUE, {_UNIT: UNIT}, unit_title=_UNIT),
    Values(None, _VALUE, {_EVENT: ".*(?:basa|bol[ou]|insul|tbr|carb|kohlenh|glucid).*"}),
    is_from_pump=True,
)

# Three lists stand side by side. The internal times are on no clock that the patient saw.
_event = partial(Values, title="event description", time=Time("event time"))
_AMOUNT = r"(\d+(?:[.,]\d+)?) ?"
DEXCOM_STUDIO = described(
    "Dexcom Studio",
    ["glucose display time", "glucose value"],
    Time("glucose display time"),
    Values(Channel.GLUCOSE, "glucose value"),
    Values(Channel.FINGERSTICK, "meter value", time=Time("meter display time")),
    _event(Channel.BOLUS, where={"event type": "insulin.*"}, within=f"{_AMOUNT}(?:{INSULIN_UNITS})"),
    _event(Channel.CARBS, where={"event type": "carb.*"}, within=f"{_AMOUNT}g"),
    unused="patient info .*|.*time",
)

SIBIONICS = described(
    "Sibionics", ["采集时间", "血糖值.*"], Time("采集时间"), Values(Channel.GLUCOSE, "血糖值.*"), unused="序号"
)

JUGGLUCO_NG = described(
    "JugglucoNG",
    ["timestamp", "date", "value", "raw value", "unit"],
    Time("timestamp", local="date"),
    Values(Channel.GLUCOSE, "value", {"journal type": ""}, unit_title="unit", limits_mg_dl=RANGE_MG_DL),
    # Other entries may note the sensor's glucose of the moment.
    Values(Channel.FINGERSTICK, "journal glucose mg dl", {"journal type": "finger.*"}, GlucoseUnit.MG_DL),
    Values(Channel.CARBS, "journal amount", {"journal type": "carbs?|meal"}),
    add_journal_insulin,
    source="sensor serial",
    unused="(?:raw|calibrated) value|journal .*|preset .*",
)

# The CSV for SiDiary. Its dates are day-first and its glucose is mg/dL, whatever the app shows.
XDRIP = described(
    "xDrip+",
    ["day", "time", "udt_cgms"],
    Time("day", "time", DateOrder.DAY_FIRST),
    partial(add_coded_readings, column="udt_cgms", capped=True),
    Values(Channel.FINGERSTICK, "bg_level", unit=GlucoseUnit.MG_DL),
    Values(Channel.CARBS, "ch_gr", corrects=True),
    Values(Channel.BOLUS, "bolus", labels=["remark"]),
)

FORMATS = (*DIASEND, GLUROO, *YOURLOOPS, MYLIFE, DEXCOM_STUDIO, SIBIONICS, JUGGLUCO_NG, XDRIP)
