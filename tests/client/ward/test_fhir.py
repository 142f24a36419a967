"""HL7's CGM guide in both directions, and a ward's other routes for unattended use."""

import re
import shutil

import pytest
from prometheus_client.parser import text_string_to_metric_families

from glucofed import report
from glucofed_client import Ward
from tests.support.fhir import SUBMIT, SYSTEM, reading, statuses, transaction, valid
from tests.support.nightscout import stand_in
from tests.support.records import write
from tests.support.served import eventually, rows_until, url_of
from tests.support.ward import NOW

PROFILES = "http://hl7.org/fhir/uv/cgm/StructureDefinition/"
TIMES = [row["time"] for row in rows_until(120, [0] * 12, NOW)]


@pytest.fixture(scope="module")
def ward(shared_ward, cohort_folder):
    shutil.copy(cohort_folder / "synthetic-01.csv", shared_ward.data)
    shared_ward.export(["time,glucose_mg_dl", "2024-06-01 08:00,55", "2024-06-01 08:05,Low"], "low.csv")
    return shared_ward.start(fhir_identifier_system=SYSTEM, timezone="UTC")


def stored(ward, patient):
    return [float(line.split(",")[2]) for line in ward.client.get(url_of(patient, "readings")).text.splitlines()[1:]]


def sent(ward, patient):
    return [each["resource"] for each in valid(ward.client.get(url_of(patient, "forecast/fhir")).json())["entry"]]


def test_the_capabilities_need_no_token_and_name_the_guide(ward):
    statement = valid(ward.stranger().get("/fhir/metadata").json())
    assert statement["instantiates"] == ["http://hl7.org/fhir/uv/cgm/CapabilityStatement/cgm-data-receiver"]
    served = {own["type"]: [way["code"] for way in own["interaction"]] for own in statement["rest"][0]["resource"]}
    assert served == {"Observation": ["read"], "ServiceRequest": ["read", "search-type"]}


def test_a_feed_finds_that_there_are_no_standing_orders(ward):
    feed = {"authorization": f"Bearer {Ward(ward.site.path).add_token('f', 'feed')}"}
    search = {"patient": "low", "code": "cgm-data-submission-standing-order"}
    found = valid(ward.client.get("/fhir/ServiceRequest", params=search, headers=feed).json())
    assert (found["type"], found["total"]) == ("searchset", 0)
    assert ward.client.post("/fhir/ServiceRequest/_search", data=search, headers=feed).json()["total"] == 0
    missing = ward.client.get("/fhir/ServiceRequest/1", headers=feed)
    assert (missing.status_code, missing.json()["issue"][0]["code"]) == (404, "not-found")


def test_readings_are_stored_once_and_can_be_corrected_and_withdrawn(ward):
    by_identifier = {"identifier": {"system": SYSTEM, "value": "a"}}
    first = valid(transaction(reading("a", TIMES[0], 100), reading("x", TIMES[1], 6, "mmol/L", subject=by_identifier)))
    wrapped = valid({"resourceType": "Parameters", "parameter": [{"name": "resource", "resource": first}]})
    assert [statuses(ward, each) for each in (first, wrapped)] == [[201, 201], [200, 200]]
    assert stored(ward, "a") == pytest.approx([100, 108.096])
    changes = reading("a", TIMES[0], 90, status="corrected"), reading("a", TIMES[1], 6, "mmol/L", status="cancelled")
    assert statuses(ward, transaction(*changes)) == [200, 200] and stored(ward, "a") == [90]
    assert statuses(ward, first) == [409, 409]
    assert next(Ward(ward.site.path).access_log(patient="a"))["action"] == "submit cgm bundle"


def test_each_bad_entry_gets_its_own_status_and_costs_no_other(ward):
    good, absent = reading("b", TIMES[0], 100), {"valueQuantity": None, "dataAbsentReason": {"text": "error"}}
    entries = [
        (good, 201),
        (good, 200),
        (reading("b", TIMES[0], 140), 409),
        (reading("b", TIMES[1], 0, **absent), 200),
        (reading("b", TIMES[2], 100) | {"request": {"method": "PUT", "url": "Observation/1"}}, 405),
        (reading("b", TIMES[3], 5.5), 422),
        (reading("b", TIMES[3], "100"), 422),
        (reading("b", TIMES[3], None), 422),
        (reading("b", TIMES[4], 100, valueQuantity={"value": 20, "code": "mmol/L"}), 422),
        (reading("b", TIMES[5][:19], 100), 422),
        (reading("b", rows_until(-60, [0])[0]["time"], 100), 422),
        (reading("b", TIMES[6], 100, subject={"identifier": {"system": "urn:other", "value": "b"}}), 422),
        (reading("..", TIMES[7], 100), 422),
        (reading("b", TIMES[8], 100, resourceType="Device"), 422),
        (reading("b", TIMES[8], 100, code={"coding": [{"system": "http://loinc.org", "code": ["97507-8"]}]}), 422),
        (7, 405),
        (reading("b", TIMES[9], 110), 201),
    ]
    assert statuses(ward, transaction(*(each for each, _ in entries))) == [status for _, status in entries]
    assert stored(ward, "b") == [100, 110]


def test_a_refusal_of_the_whole_is_an_operation_outcome(ward):
    viewer, body = {"authorization": f"Bearer {Ward(ward.site.path).add_token('v', 'viewer')}"}, transaction()
    responses = [
        ward.client.post(SUBMIT, json=body, headers={"authorization": ""}),
        ward.client.post(SUBMIT, json=body, headers=viewer),
        ward.client.post(SUBMIT, content=b"{"),
        ward.client.post(SUBMIT, json=body | {"type": "collection"}),
        ward.client.post(SUBMIT, json=transaction(*[{}] * 10_001)),
    ]
    assert [each.status_code for each in responses] == [401, 403, 400, 400, 413]
    assert {valid(each.json())["resourceType"] for each in responses} == {"OperationOutcome"}


def test_low_and_high_keep_their_comparator_in_both_directions(ward):
    high = {"value": 400, "comparator": ">", "code": "mg/dL"}
    assert (
        statuses(ward, transaction(reading("high", TIMES[-1], 0, valueQuantity=high), reading("exact", TIMES[-1], 40)))
        == [201] * 2
    )
    found = [sent(ward, patient)[0]["valueQuantity"] for patient in ("low", "high", "exact")]
    assert [(each.get("comparator"), each["value"]) for each in found] == [("<", 40), (">", 400), (None, 40)]


def test_the_output_has_the_guides_profiles_and_the_reports_figures(ward, timelines):
    resources, figures = sent(ward, "synthetic-01"), report(timelines[0], days=14)
    of_guide = {
        each["meta"]["profile"][0].removeprefix(PROFILES): each
        for each in resources
        if "profile" in each.get("meta", {})
    }
    measured, panel, *members = of_guide.values()
    assert [*of_guide][:2] == ["cgm-sensor-reading-mass-per-volume", "cgm-summary"]
    for each in of_guide.values():
        assert each["category"][0]["coding"][0]["code"] == "laboratory" and each["meta"]["security"]
        assert each["subject"] == {"identifier": {"system": SYSTEM, "value": "synthetic-01"}}
        assert each is measured or each["effectivePeriod"] == {
            "start": figures["start"][:10],
            "end": figures["end"][:10],
        }
    assert panel["hasMember"] == [{"reference": f"urn:uuid:{each['id']}"} for each in members]
    parts = [part for each in members for part in each.get("component", [each])]
    units = [(part["valueQuantity"]["unit"], part["valueQuantity"]["code"]) for part in (measured, *parts)]
    assert units == [*[("mg/dl", "mg/dL")] * 2, *[("%", "%")] * 7, ("days", "d"), ("%", "%")]
    ranges = [figures[f"time_{name}_percent"] for name in ("very_low", "low", "in_range", "high", "very_high")]
    expected = dict(zip(("104642-4", "104641-6", "97510-2", "104640-8", "104639-0"), ranges, strict=True)) | {
        "97507-8": figures["mean_mg_dl"],
        "97506-0": figures["gmi_percent"],
        "104638-2": figures["cv_percent"],
        "104636-6": figures["days"] * figures["wear_percent"] / 100,
        "104637-4": figures["wear_percent"],
    }
    assert {each["code"]["coding"][0]["code"]: each["valueQuantity"]["value"] for each in parts} == pytest.approx(
        expected, abs=0.006
    )


def test_a_failing_feed_shows_on_the_ward_and_is_counted_without_a_name(ward, tmp_path):
    with stand_in() as server:
        Ward(ward.site.path).follow("<unheard>", server.url, token_file=write(tmp_path / "token.txt", "wrong"))
        eventually(lambda: ward.client.get("/v1/patients").json()["failing_feeds"])
    assert re.search(r"&lt;unheard&gt;.*refuses the token", ward.client.get("/").text)
    text = ward.stranger().get("/metrics").text
    counts = {
        (each.name, *each.labels.values()): each.value
        for family in text_string_to_metric_families(text)
        for each in family.samples
    }
    stale = [each for each in ward.client.get("/v1/patients").json()["patients"] if each["status"] == "stale"]
    assert counts["glucofed_site_feeds", "failing"] == 1 and counts["glucofed_site_patients", "stale"] == len(stale) > 0
    assert counts["glucofed_site_requests_total", "200"] > 0 and not re.search("unheard|synthetic", text)


@pytest.mark.parametrize(("name", "check"), [("readings.db", "readings"), ("access.db", "access log")])
def test_health_fails_while_the_service_cannot_do_its_work(ward, name, check):
    def health():
        return (answer := ward.stranger().get("/healthz")).status_code, answer.json()["failing"]

    moved = (ward.site.path / name).rename(ward.site.path / "moved")
    without = health()
    moved.rename(ward.site.path / name)
    assert (without, health()) == ((503, [check]), (200, []))
