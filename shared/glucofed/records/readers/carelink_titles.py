"""Where CareLink's columns stand, in each of its layouts and languages."""

import re

from glucofed.records.readers.format import translated
from glucofed.records.readers.glucose import UNIT, unit_in_title
from glucofed.records.tables.table import Header

_CLOCK = "h_mm_ss$"
_TEMPORARY = "^(?=.*(?:temp|tijdel|tillf|midlert))(?=.*basa)"
_CALCULATOR = "bwz|wizard|expert|assist|ayuda|target|ziel|doel|input"
_DELIVERED = "deliver|abgegeb|afgegeven|toegediend|administr|delivr|infund|erogat|tillf"
_CARB_INPUT = (
    "^(?!.*(?:ratio|faktor|factor|verh|rapp|relac|kvot))(?=.*(?:carb|kh|koolh|kohlenh|glucid|hidrat|cho|kolh|_hc))"
)
# Parts of the titles in the languages of western Europe. A title counts for the first column whose pattern it has.
TITLES = {
    "date": "^(?:date|datum|fecha|data|dato)$",
    "time": "^(?:time|(?:uhr)?zeit|tijd|heure|h?ora|tid)$",
    "isig": "isig",
    "new_device_time": "^(?=.*(?:new|neue|nieuwe|nouvel|nuev|nuov|nova))(?=.*(?:time|zeit|tijd|heure|ora))",
    "calibration": "[ck]alib|talonn",
    "sensor_exception": "sensor_exception",
    "sensor_glucose": f"^sensor_glucose|^(?=.*(?:sensor|capteur)).*{UNIT}",
    "bg_reading": f"^bg_reading|^(?!.*(?:{_CALCULATOR}))(?=.*(?:bg|bz|gl[yiu]c|gs)).*{UNIT}$",
    "temp_basal_duration": f"{_TEMPORARY}.*{_CLOCK}",
    "temp_basal_type": f"{_TEMPORARY}.*(?:typ|tipo|art_|soort)",
    "temp_basal_amount": f"(?!.*(?:name|preset)){_TEMPORARY}",
    "basal_rate": "^(?=.*basa).*_(?:u|ie|e|ui)_(?:h|u|uur|std|t)$",
    "bolus_volume_delivered": f"^(?=.*bol[ou]).*(?:{_DELIVERED})",
    "bolus_duration": f"^(?=.*bol[ou]).*{_CLOCK}",
    "bolus_type": "^(?=.*bol[ou]).*(?:typ|tipo|art$|soort)",
    "bolus_number": "^(?=.*bol[ou]).*(?:number|nummer|numero)",
    "bolus_source": "^(?=.*bol[ou]).*(?:source|quelle|bron|origen|origine|fuente|fonte|kalla)",
    "carb_grams": f"{_CARB_INPUT}.*_(?:g|gram[a-z]*)$",
    "carb_exchanges": f"{_CARB_INPUT}.*_(?:e?x?chang[a-z]*|be|ke|eq|racion[a-z]*|scambi|porti[a-z]*)$",
    "suspend": "^(?:suspen|unterbr|onderbr|sospen|arret|pauze|stopp)[a-z]*$",
    "event_marker": "event_marker",
    "raw_type": "^(?:raw|roh|onbewerkt|brut)[a-z]*_type?$",
    "raw_values": "^(?:raw|roh|onbewerkt|brut)[a-z]*_(?:val|wert|waarden)",
    "raw_id": "^(?:raw|roh|onbewerkt|brut)[a-z]*_id$",
    "raw_device": "^(?:raw|roh|onbewerkt|brut)[a-z]*_(?:device|ger[a-z]*t|appar|dispos)",
    "excluded": "^excluded$",
}
# Every layout has these together, so two durations four columns apart place them in any language.
AROUND_DURATIONS = (
    *("temp_basal_amount", "temp_basal_type", "temp_basal_duration", "bolus_type"),
    *("bolus_volume_selected", "bolus_volume_delivered", "bolus_duration"),
)
# One of these tells an export from an ordinary table of dates, times and sensor glucose.
OWN_COLUMNS = {"new_device_time", "bolus_volume_delivered", "bg_reading", "raw_type", "isig"}


def positions(header: Header) -> dict[str, int]:
    """Empty if the header is not CareLink's."""
    is_numbered = len(header) > 4 and bool(re.fullmatch("[ií]nd[a-z]{2,4}", header[0]))
    if not is_numbered and not any("bol" in title for title in header):
        return {}
    found = ({"date": 1, "time": 2} if is_numbered else {}) | translated(header, TITLES)
    durations = [at for at, title in enumerate(header) if re.search(_CLOCK, title)]
    if (
        "bolus_volume_delivered" not in found
        and len(durations) == 2
        and durations[1] - durations[0] == 4
        and durations[0] > 4
    ):
        around = {name: durations[0] - 2 + at for at, name in enumerate(AROUND_DURATIONS)}
        found = {name: at for name, at in found.items() if at not in around.values()} | around
    with_unit = [at for at, title in enumerate(header) if unit_in_title(title)]
    if "isig" in found and found["isig"] - 1 in with_unit and found["isig"] - 1 not in found.values():
        found.setdefault("sensor_glucose", found["isig"] - 1)
    if with_unit and with_unit[0] < found.get("temp_basal_amount", 0) and with_unit[0] not in found.values():
        found.setdefault("bg_reading", with_unit[0])

    main = found.keys() & {"sensor_glucose", "bolus_volume_delivered"}
    is_own = len(main) == 2 or (main and is_numbered and found.keys() & OWN_COLUMNS)
    return found if is_own and found.keys() >= {"date", "time"} else {}
