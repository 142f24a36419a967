"""What a hospital knows of its patients besides their records, such as their age and therapy, and how it is spelt."""

import re
from collections.abc import Mapping
from contextlib import suppress

from glucofed.records.tables.table import header_key

# One patient's values by the key of their column. An unknown value is left out.
Attributes = Mapping[str, str]
SITE, AGE = "site", "age_years"
YEARS = "y|yo|yrs?|years?(?:[ _]old)?|jahre|ans|años"
# Each pattern is for a whole key, as `header_key` gives it.
TITLES = {
    SITE: "(?:study_)?(?:site|hospital|clinic|cent(?:re|er))(?:_name|_id|_code)?",
    AGE: f"(?:age|alter|edad|âge)(?:_at_(?:baseline|enroll?ment|inclusion))?(?:_(?:in_)?(?:{YEARS}))?",
    "sex": "(?:sexe?|sexo|gender|geschlecht)(?:_at_birth|_[fm]_[fm])?",
    "diabetes_type": "(?:diabetes|dm)_?type?|type_(?:of_)?diabetes",
    "therapy": "(?:insulin_|diabetes_)?(?:therapy|treatment)(?:_type)?|therapie|insulin_delivery(?:_method)?",
}
_TYPE = "(?:(?:diabetes|dm)_?(?:mellitus_)?)?(?:t(?:ype?|ipo)?_?)?(?:{})(?:_?(?:dm?|diabetes(?:_mellitus)?))?"
_TABLETS = "(?:orals?|oads?|tablets?|metformin|diet|lifestyle)(?:_(?:only|agents?|drugs?|medications?))?"
LEVELS = {
    "sex": {
        "female": "f|w|female|wom[ae]n|girl|weiblich|femme|mujer",
        "male": "m|male|m[ae]n|boy|männlich|homme|hombre",
    },
    "diabetes_type": {"1": _TYPE.format("1|i|one"), "2": _TYPE.format("2|ii|two")},
    "therapy": {
        "injections": "mdi|ict|basal_bolus|(?:multiple_daily_)?(?:insulin_)?(?:injections?|pens?)(?:_mdi)?",
        "pump": "csii|sap|open_loop|(?:sensor_augmented_)?(?:insulin_)?pump(?:_csii|_therapy)?",
        "closed_loop": "aid|a?hcl|automated_insulin_delivery|(?:advanced_)?(?:hybrid_)?closed_?loop(?:_aid)?",
        "no_insulin": f"none|non?_insulin|{_TABLETS}(?:_(?:and_|plus_)?{_TABLETS})*",
    },
    "logs_doses": {"yes": "1", "no": "0"},
}
YES_OR_NO = {"yes": "y|true", "no": "n|false"}
# They tell values apart, as in A+ or <7, and a key would lose them.
SIGNS = str.maketrans({"+": " plus ", "<": " under ", "≤": " up to ", ">": " over ", "≥": " from "})


def attribute_name(title: str) -> str:
    """The key of a column, from its title as a table or a request has it."""
    return _standard(header_key(title), TITLES)


def level_key(attribute: str, value: str) -> str:
    """The same for all spellings of one value."""
    key = header_key(value.translate(SIGNS))
    with suppress(ValueError):
        key = str(float(value)).removesuffix(".0")
    return _standard(_standard(key, LEVELS.get(attribute, {})), YES_OR_NO)


def _standard(key: str, spellings: Mapping[str, str]) -> str:
    return next((name for name, pattern in spellings.items() if re.fullmatch(pattern, key)), key)
