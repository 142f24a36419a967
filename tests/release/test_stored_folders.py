"""Stored folders read back as they were, and hold nothing that must not be committed."""

import re

import pytest

import glucofed
from glucofed_client import Site
from glucofed_server import Coordinator
from glucofed_simulations import simulate, study
from tests.release import reading
from tests.release.copies import SITES, answer, assert_same, unpack
from tests.release.editing import lower_floors

# A `key` of 32 hexadecimal digits is the fingerprint of a public one.
SECRET = re.compile(rb'PRIVATE KEY|glucofed1-|"(key|token)": ?"(?!made at test time"|[0-9a-f]{32}")')
MACHINE_PATH = re.compile(rb"(?<![\w+/])/(tmp|work|home|root|Users|var|private)/")


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_the_stored_files_hold_no_private_key_token_or_path_of_a_machine(release, tmp_path):
    files = contents(unpack(release, tmp_path))
    assert not [name for name, content in files.items() if name.suffix == ".key" or SECRET.search(content)]
    assert not [name for name, content in files.items() if MACHINE_PATH.search(content)]


def test_a_stored_coordinator_lists_the_same_sites_and_runs(stored):
    assert_same(answer(stored, "status"), reading.status(stored / "hub"))


def test_the_stored_audit_logs_verify_and_give_every_entry(stored):
    for name, kind in {"hub": Coordinator, **dict.fromkeys(SITES, Site)}.items():
        written = reading.log_lines(stored / name)
        assert_same(written, kind(stored / name).audit(), tolerance=0)


def test_a_stored_site_has_spent_the_same_epsilon(stored):
    assert reading.ledger(stored / "north") == answer(stored, "ledger")


def test_a_stored_site_passes_its_check_with_the_patient_who_was_only_posted(stored):
    lower_floors(stored / "north")
    findings = {each["topic"]: each for each in Site(stored / "north").check()}
    assert [findings[topic]["result"] for topic in ("policy", "ledger", "data")] == ["ok"] * 3, findings
    assert "synthetic-01" in findings["data"]["text"] and "synthetic-posted" in findings["data"]["text"]


@pytest.mark.parametrize("name", ["run", "study"])
def test_a_finished_folder_is_known_as_one_and_left_as_it_is(stored, name, monkeypatch):
    monkeypatch.chdir(stored)
    before = contents(stored / name)
    # Any other folder is refused without this offer.
    with pytest.raises(glucofed.GlucofedError, match="overwrite=true"):
        simulate("data=run/synthetic-cohort", "out=run") if name == "run" else study(*reading.STUDY, "out=study")
    assert contents(stored / name) == before
