"""Whose reading a FHIR entry is. The site has the patients 2301 and 777."""

import pytest

from glucofed_client.ward.fhir.elements import FhirError
from glucofed_client.ward.fhir.subjects import Subjects
from tests.support.fhir import SUBMIT, SYSTEM, reading, statuses, transaction
from tests.support.ward import ago, sensor

HERE, THERE, UUID = "https://ward.example/fhir/", "https://other.example/fhir/", "urn:uuid:1"
OURS, FOREIGN, BARE = {"system": SYSTEM, "value": "777"}, {"system": "urn:other", "value": "2301"}, {"value": "777"}


def named(reference=None, identifier=None, url=None, beside=(), contained=(), **more):
    """The entries of a Bundle, with the reading first."""
    subject = {"reference": reference, "identifier": identifier, **more}
    return [reading("", "", 100, subject=subject, contained=list(contained)) | {"fullUrl": url}, *beside]


def patient(*identifiers, own_id="2301"):
    return {"resourceType": "Patient", "id": own_id, "identifier": list(identifiers)}


def bundled(url, *identifiers):
    return [{"fullUrl": url, "resource": patient(*identifiers)}]


# The entries, and the patient if the site has named its identifier system, and if it has not.
CASES = {
    "relative": (named("Patient/2301"), "2301", "2301"),
    "versioned": (named("Patient/2301/_history/2"), "2301", "2301"),
    "this server": (named(f"{HERE}Patient/2301/_history/2"), "2301", "2301"),
    "this server, spelt otherwise": (named("https://WARD.example:443/fhir/Patient/2301"), "2301", "2301"),
    "another server": (named(f"{THERE}Patient/2301"), None, None),
    "another server, versioned": (named(f"{THERE}Patient/2301/_history/1"), None, None),
    "another path": (named("https://ward.example/ehr/fhir/Patient/2301"), None, None),
    "another port": (named("https://ward.example:8443/fhir/Patient/2301"), None, None),
    "another server and system": (named(f"{THERE}Patient/2301", FOREIGN), None, None),
    "another server and no system": (named(f"{THERE}Patient/2301", BARE), None, None),
    "another server and our system": (named(f"{THERE}Patient/2301", OURS), "777", None),
    "entry from here": (named("Patient/2301", url=f"{HERE}Observation/1"), "2301", "2301"),
    "entry from nowhere": (named("Patient/2301", url=UUID), "2301", "2301"),
    "entry from another server": (named("Patient/2301", url=f"{THERE}Observation/1"), None, None),
    "from there to here": (named(f"{HERE}Patient/2301", url=f"{THERE}Observation/1"), "2301", "2301"),
    "our system": (named(identifier=OURS), "777", None),
    "no system": (named(identifier=BARE), "777", "777"),
    "another system": (named(identifier=FOREIGN), None, None),
    "another assigner": (named(identifier=BARE | {"assigner": {"display": "Elsewhere"}}), None, None),
    "an old number": (named(identifier=OURS | {"use": "old"}), None, None),
    "reference and our system": (named("Patient/2301", OURS), "777", "2301"),
    "reference and another system": (named("Patient/2301", FOREIGN), None, "2301"),
    "two ids that agree": (named("Patient/777", BARE), "777", "777"),
    "two ids that disagree": (named("Patient/2301", BARE), None, None),
    "bundled": (named(UUID, beside=bundled(UUID, FOREIGN, OURS)), "777", None),
    "bundled without proof": (named(UUID, beside=bundled(UUID, FOREIGN, BARE)), None, None),
    "bundled with two numbers": (named(UUID, beside=bundled(UUID, OURS, OURS | {"value": "2301"})), None, None),
    "bundled and contradicted": (named(UUID, OURS | {"value": "2301"}, beside=bundled(UUID, OURS)), None, None),
    "not bundled": (named(UUID, beside=bundled("urn:uuid:2", OURS)), None, None),
    "bundled from there": (
        named("Patient/2301", url=f"{THERE}Observation/1", beside=bundled(f"{THERE}Patient/2301", OURS)),
        "777",
        None,
    ),
    "bundled from a third server": (
        named("Patient/2301", url="https://third.example/Observation/1", beside=bundled(f"{THERE}Patient/2301", OURS)),
        None,
        None,
    ),
    "a namesake from there": (named("Patient/2301", beside=bundled(f"{THERE}Patient/2301")), None, None),
    "contained": (named("#2301", contained=[patient(BARE, own_id="x"), patient(OURS)]), "777", None),
    "contained without proof": (named("#2301", contained=[patient(FOREIGN)]), None, None),
    "conditional": (named(f"Patient?identifier={SYSTEM}%7C777"), "777", None),
    "conditional on another system": (named("Patient?identifier=urn:other|2301"), None, None),
    "conditional on any system": (named("Patient?identifier=2301"), None, None),
    "conditional on either": (named(f"Patient?identifier={SYSTEM}|777,{SYSTEM}|2301"), None, None),
    "conditional on a name": (named("Patient?name=Patient/2301"), None, None),
    "a group": (named("Group/2301", OURS), None, None),
    "a device": (named(identifier=OURS, type="Device"), None, None),
    "nobody": (named(display="2301"), None, None),
}


@pytest.mark.parametrize(("entries", "with_system", "without_system"), CASES.values(), ids=CASES)
def test_only_proof_names_a_patient(entries, with_system, without_system):
    for system, expected in ((SYSTEM, with_system), (None, without_system)):
        subjects = Subjects(entries, HERE, system)
        if expected:
            assert subjects.patient_of(entries[0]) == expected
        else:
            with pytest.raises(FhirError, match=f"Patient/ID.*{system or '--fhir-identifier-system'}"):
                subjects.patient_of(entries[0])


def test_another_servers_patient_raises_no_low_here(ward):
    ward.export(sensor(120, 120, until_min=5), "2301.csv")
    ward.start(fhir_identifier_system=SYSTEM)

    def low(reference, **more):
        return transaction(reading("", f"{ago(0)}:00+01:00", 45, subject={"reference": reference, **more}))

    (entry,) = ward.client.post(SUBMIT, json=low(f"{THERE}Patient/2301", identifier=FOREIGN)).json()["entry"]
    assert entry["response"]["status"].startswith("422") and SYSTEM in str(entry["response"]["outcome"])
    assert ward.get(patient="2301")["needs"] == [] and ward.listed() == ["2301"]
    assert statuses(ward, low(f"{ward.client.base_url}/fhir/Patient/2301")) == [201]
    assert "low" in ward.get(patient="2301")["needs"]
