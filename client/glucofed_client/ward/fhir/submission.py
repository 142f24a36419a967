"""Reading a submitted Bundle. Each entry stands alone, so that one bad reading does not cost the others."""

import hashlib
import json
import re
from contextlib import suppress
from datetime import datetime
from typing import Any

from pydantic import ValidationError

from glucofed.records.channels import Flag
from glucofed_client.records.clock import SiteClock
from glucofed_client.storage.posted import Observation, Record, Status
from glucofed_client.ward.batch import BadRowError, Batch
from glucofed_client.ward.fhir.codes import LOINC, READING_MG_DL, READING_MMOL_L
from glucofed_client.ward.fhir.elements import FhirError, at, list_at, text_at

MAX_ENTRIES, MAX_IDENTIFIERS = 10_000, 10
# The key of a posted row, and the unit, for each code of a reading.
READINGS = {READING_MG_DL: ("glucose_mg_dl", "mg/dL"), READING_MMOL_L: ("glucose_mmol_l", "mmol/L")}
COMPARATORS = {None: 0, "<": Flag.LOW, "<=": Flag.LOW, ">": Flag.HIGH, ">=": Flag.HIGH}
STATUSES = {
    "preliminary": Status.PRELIMINARY,
    "final": Status.FINAL,
    **dict.fromkeys(("amended", "corrected"), Status.CORRECTED),
    **dict.fromkeys(("entered-in-error", "cancelled"), Status.RETRACTED),
}
HAS_OFFSET = re.compile(r".*T.*(?:Z|[+-]\d\d:\d\d)")
# For an entry that has no value, whose time is checked all the same.
NO_VALUE = {"glucose_mg_dl": 100}


def entries_of(body: bytes) -> list[Any]:
    """The Bundle comes bare, or as the parameter `resource`."""
    try:
        bundle = json.loads(body)
    except (ValueError, RecursionError):
        raise FhirError("The body is not JSON.", 400) from None
    if at(bundle, "resourceType") == "Parameters":
        given = (parameter for parameter in list_at(bundle, "parameter") if at(parameter, "name") == "resource")
        bundle = at(next(given, None), "resource")
    if (at(bundle, "resourceType"), at(bundle, "type")) != ("Bundle", "transaction"):
        raise FhirError("Send a Bundle of the type `transaction`, bare or as the parameter `resource`.", 400)
    if not isinstance(entries := bundle.get("entry", []), list):
        raise FhirError("The Bundle's `entry` must be a list.", 400)
    if len(entries) > MAX_ENTRIES:
        raise FhirError(f"A Bundle may have at most {MAX_ENTRIES:,} entries.", 413)
    return entries


def observation_of(entry: Any, clock: SiteClock) -> Observation:
    resource = at(entry, "resource")
    if at(entry, "request", "method") != "POST":
        raise FhirError("An entry's request must have the method POST.", 405)
    codes = (text_at(coding, "code") for coding in list_at(resource, "code", "coding") if at(coding, "system") == LOINC)
    code = next((code for code in codes if code in READINGS), None)
    if at(resource, "resourceType") != "Observation" or code is None:
        raise FhirError(f"This is not stored. The site keeps only sensor readings: LOINC {' and '.join(READINGS)}.")
    status, time = STATUSES.get(text_at(resource, "status")), text_at(resource, "effectiveDateTime")
    if status is None:
        raise FhirError(f"The status must be one of {', '.join(STATUSES)}.")
    if not HAS_OFFSET.fullmatch(time):
        raise FhirError("A reading needs an effectiveDateTime with a time of day and an offset from UTC.")
    identifiers, measured = _identifiers(resource), None
    if status is Status.RETRACTED and identifiers:
        # Its identifier is enough, whatever stands in place of its value.
        with suppress(FhirError):
            measured = _measured(time, at(resource, "valueQuantity"), code, clock)
    elif "valueQuantity" in resource:
        measured = _measured(time, resource["valueQuantity"], code, clock)
    elif status is Status.RETRACTED:
        raise FhirError("A retraction needs the identifier or the valueQuantity of the reading that it means.")
    elif "dataAbsentReason" not in resource:
        raise FhirError("A reading needs a valueQuantity or a dataAbsentReason.")
    record = measured or _record(time, NO_VALUE, clock)
    value = measured.value if measured else None
    return Observation(record.utc_s, record.offset_s, value, record.flags, status, _issued_s(resource), identifiers)


def _measured(time: str, given: Any, code: str, clock: SiteClock) -> Record:
    (key, unit), flag = READINGS[code], COMPARATORS.get(text_at(given, "comparator") or None)
    if (text_at(given, "code") or text_at(given, "unit")).lower() != unit.lower():
        raise FhirError(f"A reading with this code must be in {unit}.")
    if flag is None:
        raise FhirError("The comparator must be <, <=, >= or >.")
    return _record(time, {key: given.get("value")}, clock)._replace(flags=int(flag))


def _record(time: str, values: dict[str, Any], clock: SiteClock) -> Record:
    try:
        ((_, record),) = Batch(readings=[{"time": time, **values}]).records(clock)
    except ValidationError as error:
        fault = error.errors()[0]
        name = "effectiveDateTime" if fault["loc"][-1] == "time" else "valueQuantity"
        raise FhirError(f"{name}: {fault['msg'].removeprefix('Value error, ')[:100]}.") from None
    except BadRowError as error:
        raise FhirError(f"The reading is refused: {error.cause}.") from None
    return record


def _identifiers(resource: Any) -> frozenset[str]:
    """As hashes, since they may be long, and may hold a name or a serial number."""
    given = [(text_at(own, "system"), text_at(own, "value")) for own in list_at(resource, "identifier")]
    if len(given) > MAX_IDENTIFIERS:
        raise FhirError(f"A reading may have at most {MAX_IDENTIFIERS} identifiers.")
    return frozenset(hashlib.sha256(json.dumps(pair).encode()).hexdigest()[:24] for pair in given if pair[1])


def _issued_s(resource: Any) -> float | None:
    issued = text_at(resource, "issued")
    with suppress(ValueError):
        return datetime.fromisoformat(issued).timestamp() if HAS_OFFSET.fullmatch(issued) else None
    return None
