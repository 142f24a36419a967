"""FreeStyle Libre: the export of LibreView, and that of the reader's own software.

A value's column says what it is. `Record Type` is ignored, because edited files get it wrong.
"""

import numpy as np

from glucofed.records.channels import Channel, Event
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns, retitle, translated
from glucofed.records.readers.glucose import UNIT, add_glucose, unit_in_title
from glucofed.records.tables.stamps import Stamps
from glucofed.records.tables.table import Header

HISTORY, TIME = "historic_glucose.*", "(?:device|meter)_timestamp"
RANGE_MG_DL = (40, 500)
# LibreView keeps this order in every language. Old exports end sooner, and new ones have more columns after these.
VIEW_COLUMNS = (
    *("device", "serial_number", "device_timestamp", "record_type", "historic_glucose", "scan_glucose"),
    *("non_numeric_rapid", "rapid_acting_insulin_units", "non_numeric_food", "carbohydrates_grams"),
    *("carbohydrates_servings", "non_numeric_long", "long_acting_insulin_units", "notes", "strip_glucose"),
    *("ketone", "meal_insulin_units", "correction_insulin_units", "user_change_insulin_units"),
)
STRIP = VIEW_COLUMNS.index("strip_glucose")
# For an export whose columns were moved: parts of the titles in the languages of western Europe.
_RAPID, _LONG, _NO_NUMBER = "rapid|schnell|snel|snabb|hurtig", "l[oa]ng|lent|depot", "(?=.*numeri)"
VIEW_TITLES = {
    "serial_number": "seri",
    "device_timestamp": "zeitst|tijdst|tidsst|horodat|tiempo|timestamp|marca|data_e?_?h?ora",
    "historic_glucose": f"^(?!.*[kc]h?eton)(?=.*(?:verlauf|histor|storic|geschied)).*{UNIT}",
    "scan_glucose": f"^(?!.*[kc]h?eton)(?=.*(?:s[ck]an|numeris|leitura|leida|gescand)).*{UNIT}",
    "strip_glucose": f"^(?=.*(?:stri|streif|bandelet|tira|sticka|rems)).*{UNIT}",
    "ketone": "^[kc]h?eton[a-z]*_mmol",
    "non_numeric_rapid": f"^{_NO_NUMBER}.*(?:{_RAPID})",
    "non_numeric_long": f"^{_NO_NUMBER}.*(?:{_LONG})",
    "non_numeric_food": f"^{_NO_NUMBER}",
    "rapid_acting_insulin_units": f"^(?=.*insul).*(?:{_RAPID})",
    "long_acting_insulin_units": f"^(?=.*insul).*(?:{_LONG})",
    "carbohydrates_grams": "_g(?:ram[a-z]*)?$",
    "carbohydrates_servings": "por[tczs]i|racion|porco",
    "meal_insulin_units": "^(?=.*insul).*(?:mahlzeit|maaltijd|repas|comida|pasto|refei|maltid)",
    "correction_insulin_units": "^(?=.*insul).*[ck]orre",
    "user_change_insulin_units": "^(?=.*insul).*(?:nderung|wijzig|modif|cambi|altera|ndring)",
    "record_type": "typ|tipo|soort|^art_",
}
# The reader's own export has no serial number, and has these columns first in every language.
READER_COLUMNS = ("id", "time", "record_type", "historic_glucose", "scan_glucose")
READER_TITLES = VIEW_TITLES | {
    "time": "^(?:(?:uhr)?zeit|h?ora|heure|tijd|tid)$",
    "previous_time": "vorherig|anterior|preceden|vorige|foregaende",
}
UNUSED = "meter|device|serial_number|record_type|notes|.*[kc]h?eton.*"
is_english_view, is_english_reader = has_columns(TIME, HISTORY), has_columns("time", "record_type", HISTORY)


def _positions(header: Header) -> dict[str, int]:
    """Where the columns stand in an export that is not in English. Empty if it is no such export."""
    with_unit = {at for at, title in enumerate(header) if unit_in_title(title)}
    if not with_unit:
        return {}
    found = translated(header, VIEW_TITLES)
    if with_unit >= {4, 5, STRIP} and not with_unit & set(range(6, STRIP)):
        # The calculator's three columns follow the ketones, unless newer columns with a unit were put there.
        last = min((at for at in with_unit if at > STRIP + 1), default=len(header))
        moved = {name: at for name, at in found.items() if name in VIEW_COLUMNS[-3:] and at >= last}
        return dict(zip(VIEW_COLUMNS, range(last), strict=False)) | moved
    if found.keys() >= {"serial_number", "device_timestamp", "historic_glucose"}:
        return found
    is_cut_short = len(header) <= STRIP and with_unit == {4, 5} and found.get("serial_number") == 1
    return dict(zip(VIEW_COLUMNS, range(len(header)), strict=False)) if is_cut_short else {}


def _is_view(header: Header) -> bool:
    return is_english_view(header) or bool(_positions(header))


def _reader_positions(header: Header) -> dict[str, int]:
    """As above, for the reader's own export."""
    with_unit = [at for at, title in enumerate(header) if unit_in_title(title)]
    found = translated(header, READER_TITLES) if with_unit else {}
    if with_unit[:2] == [3, 4] and header[0] == "id":
        later = {name: at for name, at in found.items() if at >= len(READER_COLUMNS)}
        return later | {name: at for at, name in enumerate(READER_COLUMNS)}
    return found if found.keys() >= {"time", "record_type", "historic_glucose"} else {}


def _is_reader(header: Header) -> bool:
    return is_english_reader(header) or bool(_reader_positions(header))


def _read_view(file: Extractor) -> None:
    if not is_english_view(file.table.header):
        retitle(file, _positions(file.table.header))
    file.set_uploaders(file.find("serial_number"))
    _read_records(file, file.stamps(file.find(TIME)))


def _read_reader(file: Extractor) -> None:
    if not is_english_reader(file.table.header):
        retitle(file, _reader_positions(file.table.header))
    stamps = file.stamps("time")
    _read_records(file, stamps)
    file.add(Event.CLOCK_CHANGE, stamps, stamps.wall_s - file.stamps(file.find("previous_time")).wall_s)


def _read_records(file: Extractor, stamps: Stamps) -> None:
    add_glucose(file, Channel.GLUCOSE, stamps, file.find(HISTORY), clipped_to_mg_dl=RANGE_MG_DL)
    add_glucose(file, Channel.FINGERSTICK, stamps, file.find("strip_glucose.*"))
    file.note("dropped", "a scan is not part of the sensor's history", file.filled(file.find("scan_glucose.*")))
    file.add(Channel.KETONE, stamps, file.numbers(file.find("ketone.*"), of_doses=False))

    rapid = file.numbers(file.find("rapid_acting_insulin.*"))
    calculated = [file.numbers(file.find(f"{part}_insulin.*")) for part in ("meal", "correction", "user_change")]
    bolus = np.where(np.isnan(rapid), np.nansum(calculated, axis=0), rapid)
    long_insulin = file.numbers(file.find("long_acting_insulin.*"))
    grams, servings = file.numbers(file.find("carbohydrates_grams")), file.numbers(file.find("carbohydrates_servings"))
    grams = np.where(np.isnan(grams), servings * file.numbers(file.find("grams_of_carbs_per_serving")), grams)
    file.drop_doses("carbs are in servings of an unknown size", (servings > 0) & np.isnan(grams))
    for channel, amounts, marker in (
        (Channel.BOLUS, bolus, "rapid"),
        (Channel.LONG_INSULIN, long_insulin, "long"),
        (Channel.CARBS, grams, "food"),
    ):
        file.add(channel, stamps, amounts)
        marked = file.filled(file.find(f"non_numeric_{marker}.*"))
        file.drop_doses("a dose or meal was logged without an amount", marked & ~(amounts > 0))


VIEW_FORMAT = Format("LibreView", _is_view, _read_view, unused=UNUSED)
READER_FORMAT = Format("Libre reader", _is_reader, _read_reader, unused=UNUSED)
