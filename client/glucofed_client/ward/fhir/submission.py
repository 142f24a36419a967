"""Reading a submitted Bundle. Each entry stands alone, so that one bad reading does not cost the others."""

import json
import re
from typing import Any, Literal, NamedTuple

from pydantic import ValidationError

from glucofed.errors import GlucofedError
from glucofed.records.channels import Flag
from glucofed_client.records.clock import SiteClock
from glucofed_client.storage.folder import check_id
from glucofed_client.storage.posted import Record
from glucofed_client.ward.batch import BadRowError, Batch
from glucofed_client.ward.fhir.codes import LOINC, READING_MG_DL, READING_MMOL_L

MAX_ENTRIES = 10_000
# The key of a posted row, and the unit, for each code of a reading.
READINGS = {READING_MG_DL: ("glucose_mg_dl", "mg/dL"), READING_MMOL_L: ("glucose_mmol_l", "mmol/L")}
COMPARATORS = {None: 0, "<": Flag.LOW, "<=": Flag.LOW, ">": Flag.HIGH, ">=": Flag.HIGH}
Intent = Literal["add", "replace", "delete", "nothing"]
INTENTS: dict[str, Intent] = {
    **dict.fromkeys(("final", "preliminary"), "add"),
    **dict.fromkeys(("amended", "corrected"), "replace"),
    **dict.fromkeys(("entered-in-error", "cancelled"), "delete"),
}
PATIENT_REFERENCE = re.compile(r"(?:https?://\S+/)?Patient/([^/]+)(?:/_history/[^/]+)?")
HAS_OFFSET = re.compile(r".*T.*(?:Z|[+-]\d\d:\d\d)")
# For an entry that has no value, whose time is checked all the same.
NO_VALUE = {"glucose_mg_dl": 100}


class EntryError(GlucofedError):
    def __init__(self, cause: str, status: int = 422) -> None:
        super().__init__(cause)
        self.status = status


class Reading(NamedTuple):
    patient: str
    intent: Intent
    record: Record


def entries_of(body: bytes) -> list[Any]:
    """The Bundle comes bare, or as the parameter `resource`."""
    try:
        bundle = json.loads(body)
    except (ValueError, RecursionError):
        raise EntryError("The body is not JSON.", 400) from None
    if _at(bundle, "resourceType") == "Parameters":
        given = (each for each in _list(bundle, "parameter") if _at(each, "name") == "resource")
        bundle = _at(next(given, None), "resource")
    if (_at(bundle, "resourceType"), _at(bundle, "type")) != ("Bundle", "transaction"):
        raise EntryError("Send a Bundle of the type `transaction`, bare or as the parameter `resource`.", 400)
    if not isinstance(entries := bundle.get("entry", []), list):
        raise EntryError("The Bundle's `entry` must be a list.", 400)
    if len(entries) > MAX_ENTRIES:
        raise EntryError(f"A Bundle may have at most {MAX_ENTRIES:,} entries.", 413)
    return entries


def reading_of(entry: Any, identifier_system: str | None, clock: SiteClock) -> Reading:
    resource = _at(entry, "resource")
    if _at(entry, "request", "method") != "POST":
        raise EntryError("An entry's request must have the method POST.", 405)
    codes = (_text(each, "code") for each in _list(resource, "code", "coding") if _at(each, "system") == LOINC)
    code = next((each for each in codes if each in READINGS), None)
    if _at(resource, "resourceType") != "Observation" or code is None:
        raise EntryError(f"This is not stored. The site keeps only sensor readings: LOINC {' and '.join(READINGS)}.")
    if (intent := INTENTS.get(_text(resource, "status"))) is None:
        raise EntryError(f"The status must be one of {', '.join(INTENTS)}.")
    if not HAS_OFFSET.fullmatch(time := _text(resource, "effectiveDateTime")):
        raise EntryError("A reading needs an effectiveDateTime with a time of day and an offset from UTC.")
    values, flags = NO_VALUE, 0
    if "valueQuantity" in resource and intent != "delete":
        values, flags = _value(resource["valueQuantity"], *READINGS[code])
    elif intent != "delete":
        if "dataAbsentReason" not in resource:
            raise EntryError("A reading needs a valueQuantity or a dataAbsentReason.")
        intent = "delete" if intent == "replace" else "nothing"
    try:
        ((_, record),) = Batch(readings=[{"time": time, **values}]).records(clock)
    except ValidationError as error:
        fault = error.errors()[0]
        name = "effectiveDateTime" if fault["loc"][-1] == "time" else "valueQuantity"
        raise EntryError(f"{name}: {fault['msg'].removeprefix('Value error, ')[:100]}.") from None
    except BadRowError as error:
        raise EntryError(f"The reading is refused: {error.cause}.") from None
    return Reading(_patient(_at(resource, "subject"), identifier_system), intent, record._replace(flags=flags))


def _value(given: Any, key: str, unit: str) -> tuple[dict[str, Any], int]:
    if (_text(given, "code") or _text(given, "unit")).lower() != unit.lower():
        raise EntryError(f"A reading with this code must be in {unit}.")
    if (flag := COMPARATORS.get(_text(given, "comparator") or None)) is None:
        raise EntryError("The comparator must be <, <=, >= or >.")
    return {key: given.get("value")}, int(flag)


def _patient(subject: Any, own_system: str | None) -> str:
    """An identifier of another system may be another person's here."""
    system, value = _text(subject, "identifier", "system"), _text(subject, "identifier", "value")
    referred = PATIENT_REFERENCE.fullmatch(_text(subject, "reference"))
    if referred and not (value and system == own_system):
        value = referred[1]
    elif not value:
        raise EntryError("The subject must be a reference to Patient/ID, or have an identifier.")
    elif own_system and system and system != own_system:
        raise EntryError(f"The subject's identifier must be of the system {own_system}.")
    try:
        check_id(value)
    except GlucofedError as error:
        raise EntryError(str(error)) from None
    return value


def _at(value: Any, *path: str) -> Any:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _text(value: Any, *path: str) -> str:
    return found if isinstance(found := _at(value, *path), str) else ""


def _list(value: Any, *path: str) -> list[Any]:
    return found if isinstance(found := _at(value, *path), list) else []
