"""Tidepool's JSON: one list of records of every type, in UTC with the offset of the device's clock."""

import numpy as np

from glucofed.records.channels import Channel, Event, Flag
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Floats, Mask

# A typical duration under this is in minutes, as the web export gives them, not in the API's milliseconds.
MAX_TYPICAL_MINUTES = 1500


def _read(file: Extractor) -> None:
    offset_s = file.numbers(file.find("timezoneoffset")) * MINUTE_S
    stamps = file.stamps("time").in_utc(np.where(np.abs(offset_s) < DAY_S, offset_s, np.nan))
    value, units = file.find("value"), file.find("units")

    def of_type(name: str) -> Mask:
        return file.matches("type", name)

    def number(key: str, type_name: str) -> Floats:
        return file.numbers(file.find(key), of_type(type_name))

    def nested(key: str, inner_key: str, type_name: str) -> Floats:
        return file.numbers_within(file.find(key), rf"""["']{inner_key}["']: *"?([\d.]+)""", of_type(type_name))

    low, high = (file.matches(file.find("annotations"), f""".*["']{side}["'].*""") for side in ("low", "high"))
    flags = low * int(Flag.LOW) | high * int(Flag.HIGH)
    scanned = file.matches(file.find("subtype"), "scanned")
    add_glucose(file, Channel.GLUCOSE, stamps, value, of_type("cbg"), unit_column=units, flags=flags)
    add_glucose(file, Channel.FINGERSTICK, stamps, value, of_type("smbg") & ~scanned, unit_column=units)
    file.note("dropped", "a scan is not part of the sensor's history", scanned)
    file.note("dropped", "a glucose record has no value", of_type("cbg|smbg") & ~file.filled(value))
    file.add(Channel.KETONE, stamps, number("value", "bloodketone"))

    # Each stretch of basal states the rate that was delivered and for how long, whatever its delivery type.
    duration_s = _in_seconds(number("duration", "basal|bolus"))
    rate = np.where(file.matches(file.find("deliverytype"), "suspend"), 0, number("rate", "basal"))
    file.note("dropped", "a basal record has no rate", of_type("basal") & np.isnan(rate))
    file.add(Event.TEMPORARY_RATE, stamps, rate, of_type("basal"), duration_s=np.nan_to_num(duration_s, nan=DAY_S))
    file.add(Channel.BOLUS, stamps, number("normal", "bolus"))
    file.add(Channel.BOLUS, stamps, number("extended", "bolus"), duration_s=duration_s)
    file.add(Channel.BOLUS, stamps, nested("bolus", "normal", "wizard"))

    injected, long_acting = nested("dose", "total", "insulin"), file.matches(file.find("formulation"), ".*long.*")
    file.add(Channel.BOLUS, stamps, injected, ~long_acting)
    file.add(Channel.LONG_INSULIN, stamps, injected, long_acting)
    file.add(Channel.CARBS, stamps, number("carbinput", "wizard"))
    file.add(Channel.CARBS, stamps, nested("nutrition", "net", "food"))


def _in_seconds(durations: Floats) -> Floats:
    in_minutes = (durations > 0).any() and np.median(durations[durations > 0]) < MAX_TYPICAL_MINUTES
    return durations * MINUTE_S if in_minutes else durations / 1000


FORMAT = Format(
    "Tidepool",
    has_columns("time", "type", "uploadid|deviceid|devicetime|timezoneoffset|units|deliverytype|normal|carbinput"),
    _read,
)
