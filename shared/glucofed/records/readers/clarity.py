"""Dexcom Clarity. Its columns keep their order in every language, and its first rows describe the patient."""

from glucofed.records.channels import Channel, Flag
from glucofed.records.readers.doses import add_insulin, named_share
from glucofed.records.readers.extractor import Extractor, find_column
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import HIGH, LOW, UNIT, add_glucose, unit_in_title
from glucofed.records.tables.table import Header, header_key

TIME, GLUCOSE = "timestamp.*", "glucose_value.*"
COLUMNS = (
    *("index", "timestamp", "event_type", "event_subtype", "patient_info", "device_info", "source_device_id"),
    *("glucose_value_{unit}", "insulin_value", "carb_value", "duration", "rate_of_change", "transmitter_time"),
)
is_english = has_columns(TIME, "event_type", GLUCOSE)


def _is_header(header: Header) -> bool:
    in_order = (
        len(header) >= len(COLUMNS) and find_column(header[1:2], ".*hh_mm_ss") and find_column(header[7:8], f".*{UNIT}")
    )
    return is_english(header) or bool(in_order)


def _read(file: Extractor) -> None:
    if not is_english(header := file.table.header):
        unit = header_key(str(unit_in_title(header[7])))
        file.table = file.table.retitled([title.format(unit=unit) for title in COLUMNS])
        # The last column of all names the transmitter.
        file.recognised.update(range(len(COLUMNS) + 1))
    stamps, subtype = file.stamps(file.find(TIME)), file.find("event_subtype")
    file.set_uploaders(file.find("source_device_id"))

    # Alert settings have a glucose value too. Whatever EGV is called, only the sensor's rows have a transmitter time.
    pricked = file.matches("event_type", "[ck]alib.*|.talonnage|.*blood.*|bg")
    sensed = file.matches("event_type", "egv") | (file.filled(file.find("transmitter_time.*")) & ~pricked)
    flags = file.matches(subtype, LOW) * int(Flag.LOW) | file.matches(subtype, HIGH) * int(Flag.HIGH)
    add_glucose(file, Channel.GLUCOSE, stamps, file.find(GLUCOSE), sensed, flags=flags)
    add_glucose(file, Channel.FINGERSTICK, stamps, file.find(GLUCOSE), pricked)
    other = stamps.readable & file.filled(file.find(GLUCOSE)) & ~sensed & ~pricked
    file.note("dropped", "a glucose value that is neither the sensor's (EGV) nor a calibration", other)

    units = file.numbers(file.find("insulin_value.*"))
    add_insulin(file, stamps, units, named_share(file, subtype, units > 0))
    file.add(Channel.CARBS, stamps, file.numbers(file.find("carb_value.*")))


FORMAT = Format("Dexcom Clarity", _is_header, _read, unused=".*(?:index|rate_of_change|info|duration).*")
