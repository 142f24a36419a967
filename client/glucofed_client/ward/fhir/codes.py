"""The guide's codes, and the small parts that resources share."""

from typing import Any

from fastapi.responses import Response

Resource = dict[str, Any]
GUIDE = "http://hl7.org/fhir/uv/cgm"
LOINC, UCUM = "http://loinc.org", "http://unitsofmeasure.org"
READING_MG_DL, READING_MMOL_L = "99504-3", "105272-9"
READING_PROFILE = "cgm-sensor-reading-mass-per-volume"
# What the guide's profiles fix as `unit`, where that is not the UCUM code.
FIXED_UNITS = {"mg/dL": "mg/dl", "d": "days"}
LABORATORY = {
    "coding": [{"system": "http://terminology.hl7.org/CodeSystem/observation-category", "code": "laboratory"}]
}


class FhirResponse(Response):
    media_type = "application/fhir+json"


def loinc(code: str, text: str) -> Resource:
    return {"coding": [{"system": LOINC, "code": code}], "text": text}


def profile(name: str) -> str:
    return f"{GUIDE}/StructureDefinition/{name}"


def quantity(value: float, unit: str, decimals: int = 1) -> Resource:
    return {"value": round(value, decimals), "unit": unit, "system": UCUM, "code": unit}


def outcome(severity: str, code: str, diagnostics: str) -> Resource:
    return {
        "resourceType": "OperationOutcome",
        "issue": [{"severity": severity, "code": code, "diagnostics": diagnostics}],
    }


def refusal(status: int, cause: str) -> Resource:
    codes = {401: "login", 403: "forbidden", 404: "not-found", 405: "not-supported", 408: "timeout", 409: "conflict"}
    codes |= {410: "deleted", 413: "too-long", 500: "exception", 503: "transient"}
    return outcome("error", codes.get(status, "invalid"), cause)
