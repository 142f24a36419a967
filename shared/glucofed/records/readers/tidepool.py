"""Tidepool's JSON and its workbook: records of every type, in UTC with the offset of the device's clock."""

import re

import numpy as np

from glucofed.records.channels import IN_CALCULATOR, Channel, Event, Flag
from glucofed.records.insulins import rapid_share
from glucofed.records.readers.doses import (
    EXCHANGES,
    add_carbs,
    add_insulin,
    delivered_u_per_h,
    drop_unlisted,
    warn_of_no_duration,
)
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.readers.unread import NOT_OF_DOSES
from glucofed.records.tables.stamps import Stamps
from glucofed.records.tables.table import Header
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Floats, Mask

# A typical duration under this is in minutes, as the web export gives them, not in the API's milliseconds.
MAX_TYPICAL_MINUTES = 20_000
# The workbook's titles are the JSON's keys with spaces, except for these.
WORKBOOK_TITLES = {"zulu_time": "time", "tidepool_data_type": "type", "tidepool_wizard_type": "type"}
# Nested records are text here, in double quotes or in Python's single ones.
FIELD = r"""["']{}["']: *["']?"""
UNUSED = f"{NOT_OF_DOSES}|bolus|.*(?:recommended|schedule|payload|suppressed|expected|max|limit).*"

is_json = has_columns("time", "type", "uploadid|deviceid|devicetime|timezoneoffset|units|deliverytype|normal|carbinput")
is_workbook = has_columns("zulu_time", "tidepool_(?:data|wizard)_type")


def _is_header(header: Header) -> bool:
    return is_json(header) or is_workbook(header)


def _read(file: Extractor) -> None:
    if is_workbook(file.table.header):
        file.table = file.table.retitled([WORKBOOK_TITLES.get(key, key.replace("_", "")) for key in file.table.header])
    offset_s = file.numbers(file.find("timezoneoffset"), of_doses=False) * MINUTE_S
    stamps = file.stamps("time").in_utc(np.where(np.abs(offset_s) < DAY_S, offset_s, np.nan))
    file.set_uploaders(file.find("deviceid"))
    _glucose(file, stamps)
    if file.matches("type", "basal|bolus|wizard|insulin|food").any():
        file.set_uploaders(file.find("uploadid"))
        _pump(file, stamps)
        _injections(file, stamps)
        _carbs(file, stamps)


def _glucose(file: Extractor, stamps: Stamps) -> None:
    value, units = file.find("value"), file.find("units")
    sensed, pricked = file.matches("type", "cbg"), file.matches("type", "smbg")
    low, high = (file.matches(file.find("annotations"), f""".*["']{side}["'].*""") for side in ("low", "high"))
    scanned = file.matches(file.find("subtype"), "scanned")
    flags = low * int(Flag.LOW) | high * int(Flag.HIGH)
    add_glucose(file, Channel.GLUCOSE, stamps, value, sensed, unit_column=units, flags=flags)
    add_glucose(file, Channel.FINGERSTICK, stamps, value, pricked & ~scanned, unit_column=units)
    file.note("dropped", "a scan is not part of the sensor's history", scanned)
    file.note("dropped", "a glucose record has no value", (sensed | pricked) & ~file.filled(value))
    file.add(Channel.KETONE, stamps, file.numbers(value, file.matches("type", "bloodketone"), of_doses=False))


def _pump(file: Extractor, stamps: Stamps) -> None:
    def of_bolus(key: str) -> Floats:
        """A calculator's record may hold its bolus inside it."""
        return np.fmax(_number(file, "bolus", key), _number(file, "wizard", "bolus", key))

    basal = file.matches("type", "basal")
    duration_s = _in_seconds(np.fmax(_number(file, "basal", "duration"), of_bolus("duration")))
    duration_s = np.fmax(duration_s, _number(file, "basal|bolus", "durationmins") * MINUTE_S)
    # Each stretch of basal states the rate that was delivered and for how long, whatever its delivery type.
    rate = np.where(file.matches(file.find("deliverytype"), "suspend"), 0, _number(file, "basal", "rate"))
    pulsed = delivered_u_per_h(_number(file, "basal", "payload", "deliveredUnits"), duration_s)
    rate = np.where(np.isnan(pulsed), rate, pulsed)
    file.drop_doses("a basal record has no rate", basal & np.isnan(rate))
    file.add(Event.BASAL_SEGMENT, stamps, rate, basal, duration_s=np.nan_to_num(duration_s, nan=DAY_S))

    normal, extended = of_bolus("normal"), of_bolus("extended")
    file.add(Channel.BOLUS, stamps, normal)
    file.add(Channel.BOLUS, stamps, extended, duration_s=np.nan_to_num(duration_s))
    warn_of_no_duration(file, (extended > 0) & np.isnan(duration_s))
    file.is_from_pump = bool((normal > 0).any())


def _injections(file: Extractor, stamps: Stamps) -> None:
    units, formulation = _number(file, "insulin", "dose", "total"), file.find("formulation")
    share = file.mapped(formulation, _rapid_share, units > 0)
    for column in (key for key in file.table.header if re.fullmatch("formulation_?(?:name|simple_?actingtype)", key)):
        share = np.where(file.filled(column), file.mapped(column, rapid_share, units > 0), share)
    unlisted = (units > 0) & np.isnan(share)
    drop_unlisted(file, _names(" ".join(file.text(formulation)[unlisted].iloc[:3])), unlisted)
    file.drop_doses("an insulin record has no total", file.matches("type", "insulin") & np.isnan(units))
    add_insulin(file, stamps, units, share)


def _rapid_share(formulation: str) -> float:
    """A mix lists its parts, each with its amount and how it acts. A dose that states nothing is a bolus."""
    shares = [rapid_share(kind) for kind in re.findall(FIELD.format("actingType") + r"(\w+)", formulation)]
    amounts = [float(each) for each in re.findall(FIELD.format("amount") + r"(\d{1,9}(?:\.\d+)?)", formulation)]
    if len(shares) == len(amounts) and any(amounts):
        return float(np.average(shares, weights=amounts))
    if shares:
        return shares[0] if len(set(shares)) == 1 else np.nan
    names = _names(formulation) if formulation.startswith("{") else list(filter(None, [formulation]))
    return rapid_share(" ".join(names)) if names else 1


def _names(formulation: str) -> list[str]:
    return re.findall(FIELD.format("(?:name|brand)") + r"""([^"']+)""", formulation)


def _carbs(file: Extractor, stamps: Stamps) -> None:
    entered = _number(file, "wizard", "carbinput")
    add_carbs(file, stamps, entered, file.matches(file.find("carbunits"), EXCHANGES), flags=IN_CALCULATOR)
    in_exchanges: Mask = file.matches(file.find("nutrition"), ".*" + FIELD.format("units") + "exchanges.*")
    add_carbs(file, stamps, _number(file, "food", "nutrition", "net"), in_exchanges)


def _number(file: Extractor, types: str, key: str, inner_key: str | None = None) -> Floats:
    """A field of the records of some types, or a field of a record inside them, which a table may have flattened."""
    rows = file.matches("type", types)
    if inner_key is None:
        return file.numbers(file.find(key), rows)
    flattened = file.numbers(file.find(f"{key}_?(?:carbohydrate_?)?{inner_key.lower()}"), rows)
    inside = file.numbers_within(file.find(key), FIELD.format(inner_key) + r"(-?[\d.]+(?:e[+-]?\d+)?)", rows)
    return np.fmax(flattened, inside)


def _in_seconds(durations: Floats) -> Floats:
    in_minutes = (durations > 0).any() and np.median(durations[durations > 0]) < MAX_TYPICAL_MINUTES
    return durations * MINUTE_S if in_minutes else durations / 1000


FORMAT = Format("Tidepool", _is_header, _read, unused=UNUSED)
