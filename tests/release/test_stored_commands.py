"""The commands that describe a folder work on the stored ones."""

import json

import pytest

from tests.release import reading
from tests.release.copies import answer, assert_same
from tests.release.running import printed


def test_the_status_of_a_stopped_coordinator_lists_its_runs_and_fails_the_health_check(stored):
    status = json.loads(printed("coordinator", "status", "--json", "--health", "--dir", stored / "hub", exit_code=1))
    assert_same(answer(stored, "status"), status)


def test_the_check_of_a_site_whose_coordinator_is_stopped_fails(stored):
    findings = json.loads(printed("site", "check", "--json", "--skip-data", "--dir", stored / "north", exit_code=1))
    results = {finding["topic"]: finding["result"] for finding in findings}
    assert results["ledger"] == "ok" and "failed" in results.values()


@pytest.mark.parametrize(("command", "folder"), [("coordinator", "hub"), ("site", "north")])
def test_audit_prints_each_entry_on_a_line(stored, command, folder):
    lines = printed(command, "audit", "--json", "--dir", stored / folder).splitlines()
    assert_same(reading.log_lines(stored / folder), [*map(json.loads, lines)], tolerance=0)
