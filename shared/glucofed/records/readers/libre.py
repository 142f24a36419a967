"""FreeStyle Libre: the export of LibreView, and that of the reader's own software.

A value's column says what it is. `Record Type` is ignored, because edited files get it wrong.
"""

import numpy as np

from glucofed.records.channels import Channel, Event
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_glucose, unit_in_title
from glucofed.records.tables.stamps import Stamps
from glucofed.records.tables.table import Header, header_key

HISTORY, TIME = "historic_glucose.*", "(?:device|meter)_timestamp"
RANGE_MG_DL = (40, 500)
# LibreView keeps this order in every language.
VIEW_COLUMNS = (
    *("device", "serial_number", "device_timestamp", "record_type", "historic_glucose_{unit}", "scan_glucose"),
    *("non_numeric_rapid", "rapid_acting_insulin_units", "non_numeric_food", "carbohydrates_grams"),
    *("carbohydrates_servings", "non_numeric_long", "long_acting_insulin_units", "notes", "strip_glucose_{unit}"),
    *("ketone_mmol_l", "meal_insulin_units", "correction_insulin_units", "user_change_insulin_units"),
)
is_english_view = has_columns(TIME, HISTORY)


def _is_view(header: Header) -> bool:
    in_order = len(header) == len(VIEW_COLUMNS) and all(unit_in_title(header[at]) for at in (4, 5, 14, 15))
    return is_english_view(header) or in_order


def _read_view(file: Extractor) -> None:
    if not is_english_view(file.table.header):
        unit = header_key(str(unit_in_title(file.table.header[4])))
        file.table = file.table.retitled([title.format(unit=unit) for title in VIEW_COLUMNS])
    _read_records(file, file.stamps(file.find(TIME)))


def _read_reader(file: Extractor) -> None:
    stamps = file.stamps("time")
    _read_records(file, stamps)
    file.add(Event.CLOCK_CHANGE, stamps, stamps.wall_s - file.stamps(file.find("previous_time")).wall_s)


def _read_records(file: Extractor, stamps: Stamps) -> None:
    add_glucose(file, Channel.GLUCOSE, stamps, file.find(HISTORY), clipped_to_mg_dl=RANGE_MG_DL)
    add_glucose(file, Channel.FINGERSTICK, stamps, file.find("strip_glucose.*"))
    file.note("dropped", "a scan is not part of the sensor's history", file.filled(file.find("scan_glucose.*")))
    file.add(Channel.KETONE, stamps, file.numbers(file.find("ketone.*")))

    rapid = file.numbers(file.find("rapid_acting_insulin.*"))
    calculated = [file.numbers(file.find(f"{part}_insulin.*")) for part in ("meal", "correction", "user_change")]
    bolus = np.where(np.isnan(rapid), np.nansum(calculated, axis=0), rapid)
    long_insulin = file.numbers(file.find("long_acting_insulin.*"))
    grams, servings = file.numbers(file.find("carbohydrates_grams")), file.numbers(file.find("carbohydrates_servings"))
    grams = np.where(np.isnan(grams), servings * file.numbers(file.find("grams_of_carbs_per_serving")), grams)
    file.note("dropped", "carbs are in servings of an unknown size", (servings > 0) & np.isnan(grams))
    for channel, amounts, marker in (
        (Channel.BOLUS, bolus, "rapid"),
        (Channel.LONG_INSULIN, long_insulin, "long"),
        (Channel.CARBS, grams, "food"),
    ):
        file.add(channel, stamps, amounts)
        marked = file.filled(file.find(f"non_numeric_{marker}.*"))
        file.note("dropped", "a dose or meal was logged without an amount", marked & ~(amounts > 0))


VIEW_FORMAT = Format("LibreView", _is_view, _read_view)
READER_FORMAT = Format("Libre reader", has_columns("time", "record_type", HISTORY), _read_reader)
