"""Bundles of HL7's CGM guide, and their validation."""

import json
import subprocess

from fhir.resources.R4B import get_fhir_model_class

from tests.support.nightscout import PEERS

SYSTEM, SUBMIT = "https://hospital.example/patient-number", "/fhir/$submit-cgm-bundle"
VALIDATE = """
const fhir = new (require("fhir").Fhir)();
const found = fhir.validate(JSON.parse(require("fs").readFileSync(0, "utf8")), {errorOnUnexpected: true});
console.log(JSON.stringify(found.messages.filter(each => ["error", "fatal"].includes(each.severity))));
"""


def valid(resource):
    """By fhir.resources, and after `make peers` also by FHIR.js, which knows the allowed codes too."""
    get_fhir_model_class(resource["resourceType"]).model_validate(resource)
    if (PEERS / "ready").exists():
        said = subprocess.run(
            ["node", "-e", VALIDATE], cwd=PEERS, input=json.dumps(resource), capture_output=True, text=True
        )
        assert json.loads(said.stdout) == []
    return resource


def reading(patient, time, value, unit="mg/dL", **changes):
    resource = {
        "resourceType": "Observation",
        "status": "final",
        "code": {"coding": [{"system": "http://loinc.org", "code": "99504-3" if unit == "mg/dL" else "105272-9"}]},
        "subject": {"reference": f"Patient/{patient}"},
        "effectiveDateTime": time,
        "valueQuantity": {"value": value, "unit": unit, "system": "http://unitsofmeasure.org", "code": unit},
    }
    resource = {key: value for key, value in (resource | changes).items() if value is not None}
    return {"resource": resource, "request": {"method": "POST", "url": resource["resourceType"]}}


def transaction(*entries):
    return {
        "resourceType": "Bundle",
        "type": "transaction",
        "timestamp": "2026-01-01T00:00:00Z",
        "entry": list(entries),
    }


def statuses(ward, body):
    answer = valid(ward.client.post(SUBMIT, json=body).raise_for_status().json())
    assert answer["type"] == "transaction-response"
    responses = [entry["response"] for entry in answer["entry"]]
    assert all("location" in response for response in responses if response["status"].startswith("20"))
    return [int(response["status"][:3]) for response in responses]
