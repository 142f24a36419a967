"""A site's corrections, tokens, feed, erasure and model history, as each release since 0.2.0 stored them."""

import json
from datetime import datetime

import pytest

from glucofed_client import Site
from glucofed_client.storage.tokens import token_hash
from tests.release import reading
from tests.release.copies import FIRST, RELEASES, WARD, answer, assert_same, restore
from tests.release.editing import edit_json
from tests.release.running import closed_port
from tests.support.ward import InProcessWard

CORRECTED = "synthetic-corrected"


@pytest.fixture(params=[release for release in RELEASES if release != FIRST])
def root(request, tmp_path):
    with closed_port() as port:
        yield restore(request.param, tmp_path, port)


@pytest.fixture
def ward(root):
    with InProcessWard(root, site=WARD, data=f"{WARD}-data") as ward:
        yield ward


def by_clock(records):
    """0.2.0 gave an export that names no zone one offset throughout, even across the end of summer time."""
    changes = [change | {"time": change["time"] and change["time"][:19]} for change in records["changes"]]
    times = [time[:19] for time in records["readings"]["time"]]
    return records | {"readings": records["readings"] | {"time": times}, "changes": changes}


@pytest.mark.parametrize("zone", [reading.MACHINE_ZONE, "America/New_York"])
def test_corrections_stay_with_their_records_in_whichever_zone_the_site_is_given(root, ward, zone):
    then, now = answer(root, "records"), reading.records(ward.start(timezone=zone).client)
    assert now.keys() == then.keys() == {CORRECTED, "synthetic-followed"}
    assert_same(by_clock(then[CORRECTED]), by_clock(now[CORRECTED]))
    assert [*ward.records(patient=CORRECTED).values()] == [4, 2, 3]
    fetched_then, fetched = (records["synthetic-followed"]["readings"] for records in (then, now))
    assert [*map(datetime.fromisoformat, fetched_then.pop("time"))] == [*map(datetime.fromisoformat, fetched["time"])]
    assert_same(fetched_then, fetched)


def test_the_erased_patient_stays_erased_and_a_deleted_dose_deleted(ward):
    assert (
        ward.start(timezone=reading.MACHINE_ZONE)
        .send("POST", "2025-10-27T14:00", "synthetic-erased", bolus_u=1)
        .status_code
        == 410
    )
    assert ward.send("POST", "2025-10-27T12:05", CORRECTED, bolus_u=6).status_code == 409


def test_tokens_feeds_and_the_access_log_are_as_they_were(root, ward):
    assert_same(answer(root, "administration"), reading.administration(ward.site.path))
    nurse, screen = json.loads(ward.site.tokens.named_file.read_text())["tokens"]
    edit_json(ward.site.tokens.named_file, tokens=[nurse, screen | {"sha256": token_hash("made at test time")}])
    ward.start().client.headers["authorization"] = "Bearer made at test time"
    assert CORRECTED in ward.listed() and ward.send("POST", "2025-10-27T14:00", CORRECTED, bolus_u=1).status_code == 403


def test_the_model_history_is_listed_as_it_was_and_can_be_rolled_back(root):
    site = Site(root / "north")
    assert_same(answer(root, "models"), site.models())
    assert Site(root / "south").rollback(patient="synthetic-02") == ["synthetic-02"]
