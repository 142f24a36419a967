"""The ward of a stored site folder: its pages, and the readings and models that it finds there."""

import pytest

from tests.release import reading
from tests.release.copies import answer, assert_same, restore
from tests.release.running import closed_port
from tests.support.ward import InProcessWard

PAGES = ("/", "/access-log", "/docs", "/federation", "/fhir/metadata", "/healthz", "/metrics")
PATIENT_PAGES = ("/day", "/details", "/enter", "/patient")


@pytest.fixture
def root(release, tmp_path):
    with closed_port() as port:
        yield restore(release, tmp_path, port)


@pytest.fixture
def ward(root):
    with InProcessWard(root, site="north", data="north-data") as ward:
        yield ward


def test_without_the_refresh_it_serves_the_same_readings_and_forecasts(root, ward):
    assert_same(answer(root, "ward"), reading.ward(ward.start().client))


def test_with_the_refresh_it_serves_the_same_readings_and_leaves_the_stored_models_as_they_are(root, ward):
    then, now = answer(root, "ward"), reading.ward(ward.start(refresh=True).client)
    kept = ("readings", "model", "synthetic", "origin", "current_mg_dl", "ketone")
    assert_same({name: {key: served[key] for key in kept} for name, served in then.items()}, now)
    for name, served in now.items():
        assert len(served["forecast"]) == len(then[name]["forecast"])
        assert all(point["lower"] <= point["glucose_mg_dl"] <= point["upper"] for point in served["forecast"])
    upper_now, upper_then = (served["synthetic-01"]["forecast"][11]["upper"] for served in (now, then))
    assert upper_now != pytest.approx(upper_then, abs=0.01)
    assert_same(answer(root, "forecasts"), reading.forecasts(root))


def test_the_readings_that_were_posted_are_all_known_as_duplicates(root, ward):
    client = ward.start().client
    for patient, rows in answer(root, "posted").items():
        counts = client.post(f"/v1/patients/{patient}/readings", json={"readings": rows}).json()
        assert_same({"stored": 0, "duplicates": sum(len(row) - 1 for row in rows)}, counts)
    assert ward.send("POST", "2025-01-08T18:31:00", "synthetic-01", carbs_g=26).status_code == 409


def test_its_pages_open(ward):
    client = ward.start().client
    addresses = [*PAGES, *(f"{page}?id=synthetic-posted" for page in PATIENT_PAGES)]
    assert [address for address in addresses if client.get(address).status_code != 200] == []
