"""Which column of an ordinary table is which, by its title or as the user names it."""

import re
from collections.abc import Mapping

from glucofed.records.channels import SHORT_NAMES
from glucofed.records.readers.glucose import UNIT
from glucofed.records.tables.table import Header, header_key

_TIME_HINT = r"(?:_(?:local|utc|gmt|iso|iso_?8601|ms|s|[dmy]{2,4}_[dmy]{2,4}_[dmy]{2,4}t?(?:hh)?|hh|mm|ss))*"
_READING = rf"(?:_?(?:value|val|level|reading)s?)?(?:_in)?(?:_?{UNIT})?"
# Some tables mean a sensor by these titles, and others a meter.
BLOOD_GLUCOSE = rf"(?:blood_?glucose|blood_?sugar|c?bg|bgl|blutzucker){_READING}"
PATIENT_ID = "(?:patient|subject|participant|person|pt)_?id|subject|participant|usubjid"
_UNITS = r"(?:_(?:dose|amount))?(?:_(?:u|iu|ie|units))?"

# For each role, patterns from the most specific to the least. The plain table's own titles are tried first.
TITLES: dict[str, tuple[str, ...]] = {
    "patient": ("patient", PATIENT_ID),
    "time": (
        "time",
        rf"(?:local|display|device)_?(?:date_?)?time(?:stamp)?{_TIME_HINT}",
        rf"(?:time|time_?stamp|(?:event_?|reading_)?date_?(?:and_)?time|reading_time|ts|dt){_TIME_HINT}",
        rf"(?:unix_?time(?:stamp)?|epoch|system_?time|(?:device|data|utc)_?dt_?tm|(?:measured|recorded)_at){_TIME_HINT}",
        "zeit|uhrzeit|zeitstempel|datum_(?:uhr)?zeit|heure|hora|fecha_(?:y_)?hora|tijd|(?:血糖|监测|测量)?时间",
    ),
    "date": (rf"(?:date|datum|fecha){_TIME_HINT}",),
    "glucose": (
        rf"(?:(?:sensor|cgm|historic|interstitial)_?glucose|cgm|sgv|sg|egv){_READING}",
        rf"(?:sensor_?(?:glukose|readings?|value)|estimated_glucose|glucose_(?:cgm|sensor)){_READING}",
        rf"(?:glucose|gluc|glu|glc|gl|glukose|glukosewert|glucosa|glucosio|glyc[eé]mie|glicemia|glicose|血糖值?){_READING}",
        BLOOD_GLUCOSE,
        UNIT,
    ),
    "fingerstick": (rf"(?:finger_?(?:stick|prick)|smbg|mbg|bgm|meter|capillary|strip)(?:_?(?:glucose|bg))?{_READING}",),
    "bolus": (
        rf"(?:bolus|(?:bolus|fast|rapid|(?:fast|rapid)_acting)_insulin|insulin_bolus){_UNITS}",
        f"insulin{_UNITS}",
    ),
    "basal": (r"basal_?rate|basal(?:_?rate)?_(?:u|units)_(?:per_)?(?:h|hr|hour)",),
    "long_insulin": (rf"(?:slow|long|long_acting)_insulin{_UNITS}|(?:long_acting|nph){_UNITS}",),
    "carbs": (
        r"(?:carbs?|carbohydrates?|cho|kohlenhydrate|koolhydraten|glucides)(?:_input|_intake)?(?:_(?:g|grams))?",
    ),
    "glycaemic_load": (),
    "ketone": (r"ketones?(?:_mmol_l)?",),
    "weight": (),
    "heart_rate": (r"(?:heart_?rate|hr|pulse)(?:_bpm)?",),
    "steps": ("step_?count",),
    "calories": (r"calories_burn(?:ed|t)|active_kcal",),
    "distance": (),
}


def columns_by_role(header: Header, named: Mapping[str, str]) -> dict[str, list[str]]:
    """The titles that fit each role best. More than one leaves the choice open."""
    roles = {role: [key] for role, title in named.items() if (key := header_key(title)) in header}
    free = [key for key in dict.fromkeys(header) if [key] not in roles.values()]
    for role, patterns in TITLES.items():
        own_title = [SHORT_NAMES[role].value] if role in SHORT_NAMES else []
        fits = ([key for key in free if re.fullmatch(pattern, key)] for pattern in (*own_title, *patterns))
        if role not in roles and (best := next(filter(None, fits), None)):
            roles[role] = best
    return roles


def is_ordinary_header(header: Header, named: Mapping[str, str]) -> bool:
    roles = columns_by_role(header, named).keys()
    return bool(roles & {"time", "date"}) and bool(roles & SHORT_NAMES.keys())
