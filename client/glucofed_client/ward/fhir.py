"""A situation as a FHIR R4 Bundle of Observations.

Only the measured reading has the LOINC code for sensor glucose, so that no system files a forecast as a measurement.
"""

import uuid
from datetime import timedelta
from typing import Any

from pydantic_core import to_json

from glucofed.clinical.situation import Point, Risk, Situation
from glucofed.utils.notices import STARTER_NOTICE, SYNTHETIC_NOTICE

Resource = dict[str, Any]
OWN_CODES = "urn:glucofed:forecast"
SENSOR_READING = {"coding": [{"system": "http://loinc.org", "code": "99504-3"}], "text": "Sensor glucose"}
TEST_DATA = {"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": "HTEST"}


def bundle(now: Situation) -> Resource:
    """The last reading, what follows from it, and an OperationOutcome where there is no live forecast."""
    resources = []
    if now.origin is not None and now.current_mg_dl is not None:
        measured = {"effectiveDateTime": now.origin.isoformat(), "valueQuantity": _quantity(now.current_mg_dl, "mg/dL")}
        (reading,) = _observations(now, [measured], {"status": "final", "code": SENSOR_READING}, [])
        derived = {
            "status": "preliminary",
            "method": {"text": f"Forecast by glucofed's {now.variant} {now.model} model"},
            "derivedFrom": [{"reference": f"urn:uuid:{reading['id']}"}],
        }
        notes = [now.notice, *[STARTER_NOTICE] * (now.model == "starter")]
        forecasts = [*map(_point, now.forecast or []), *(part for risk in now.risk or [] for part in _risks(now, risk))]
        resources += [reading, *_observations(now, forecasts, derived, notes)]
    if reason := now.reason or (now.status == "past" and "This forecast is from a past reading, and is not live."):
        code = "expired" if now.status == "stale" else "informational"
        issue = {"severity": "warning", "code": code, "diagnostics": reason}
        resources.append({"resourceType": "OperationOutcome", "id": str(uuid.uuid4()), "issue": [issue]})
    entries = [{"fullUrl": f"urn:uuid:{each['id']}", "resource": each} for each in resources]
    return {"resourceType": "Bundle", "type": "collection", "entry": entries}


def _observations(now: Situation, contents: list[Resource], common: Resource, notes: list[str]) -> list[Resource]:
    """The same contents always have the same ids, so that a system that polls stores them once."""
    common = {"subject": {"identifier": {"value": now.patient}}} | common
    if now.synthetic:
        common, notes = common | {"meta": {"security": [TEST_DATA]}}, [*notes, SYNTHETIC_NOTICE]
    if notes:
        common["note"] = [{"text": " ".join(notes)}]
    first = uuid.uuid5(uuid.NAMESPACE_URL, to_json([common, contents]).decode()).int
    return [
        {"resourceType": "Observation", "id": str(uuid.UUID(int=first ^ number)), **common, **content}
        for number, content in enumerate(contents)
    ]


def _point(point: Point) -> Resource:
    components = [
        {
            "code": _code(f"{side}-90", f"{side.title()} end of the 90% interval"),
            "valueQuantity": _quantity(end, "mg/dL"),
        }
        for side, end in (("lower", point.lower), ("upper", point.upper))
        if end is not None
    ]
    return {
        "code": _code("glucose", f"Forecast glucose, {point.horizon_min} minutes ahead"),
        "effectiveDateTime": point.time.isoformat(),
        "valueQuantity": _quantity(point.glucose_mg_dl, "mg/dL"),
        **({"component": components} if components else {}),
    }


def _risks(now: Situation, risk: Risk) -> list[Resource]:
    assert now.origin is not None
    period = {"start": now.origin.isoformat(), "end": (now.origin + timedelta(minutes=risk.within_min)).isoformat()}
    return [
        {
            "code": _code(f"risk-{event.replace(' ', '-')}", f"Risk of a reading {event} mg/dL"),
            "effectivePeriod": period,
            "valueQuantity": _quantity(100 * probability, "%"),
        }
        for event, probability in (("under 70", risk.under_70), ("over 180", risk.over_180))
        if probability is not None
    ]


def _code(code: str, text: str) -> Resource:
    return {"coding": [{"system": OWN_CODES, "code": code}], "text": text}


def _quantity(value: float, unit: str) -> Resource:
    return {"value": round(value, 1), "unit": unit, "system": "http://unitsofmeasure.org", "code": unit}
