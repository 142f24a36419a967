"""`site forget`, and `excluded_patients`, at a site that is being served and has taken part in runs."""

import io
import shutil
import struct
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import psutil
import pytest

from glucofed import GlucofedError, load_model, save_model, write_plain_table
from glucofed.records.channels import Channel
from glucofed.utils.files import locked
from glucofed_client import Site, Ward
from glucofed_client.adoption.history import ModelHistory
from glucofed_client.policy import DEFAULT_POLICY
from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_client.storage.forgotten import ForgottenError
from glucofed_client.storage.posted import Change, Record
from glucofed_client.training.snapshot import remove_withdrawn, site_cohort, snapshot
from glucofed_simulations.local.ward import local_ward
from tests.support.commands import glucofed_cli
from tests.support.deployed import policy
from tests.support.records import write
from tests.support.served import eventually, post, rows_until, url_of, zone_at_noon
from tests.support.ward import InProcessWard

LEAVER, STAYER, WAITER, EXCLUDED = "leaver-7731", "stayer", "waiter", "excluded"
LABEL, DELETED, KEPT = "Quillon Bed 9", 123.456789, 171.234567


@pytest.fixture(scope="module")
def site(timelines, tmp_path_factory):
    root = tmp_path_factory.mktemp("erasure")
    site, names = SiteFolder(root / "site"), (LEAVER, STAYER, WAITER, EXCLUDED)
    renamed = [replace(timeline, patient=name) for timeline, name in zip(timelines, names, strict=True)]
    write_plain_table(renamed, root / "data" / "all.csv")
    address = {"host": "127.0.0.1", "port": 1}
    Membership(site="north", coordinator=address, data=root / "data", timezone=zone_at_noon()).write_json(
        site.membership_file
    )
    write(site.policy_file, DEFAULT_POLICY)
    for patient in snapshot(site, "run", site.policy()).patients():
        write(patient.predictions_file, patient.name)
        for model in (load_model(), replace(load_model(), variant="personal")):
            save_model(model, site.personal_model(patient.name), overwrite=True)
            ModelHistory(site, patient.name).keep_in_use()
    return site


@pytest.fixture
def ward(site, real_clock):
    """A process of its own, since an erasure must reach what another process holds open."""
    with local_ward(site.path) as ward:
        yield ward


def cli(site, *arguments):
    return glucofed_cli("site", *arguments, "--dir", site.path)


def traces(site):
    """What can be found of the leaver in the names and bytes of the site's files."""
    wanted = {text: text.encode() for text in (LEAVER, LABEL)} | {
        each: struct.pack(">d", each) for each in (DELETED, KEPT)
    }
    everything = b"".join(bytes(path) + (path.read_bytes() if path.is_file() else b"") for path in site.path.rglob("*"))
    return {name for name, pattern in wanted.items() if pattern in everything}


def maps_leavers_file(ward):
    return any(LEAVER in mapped.path for mapped in psutil.Process(ward.process.pid).memory_maps())


def listed(ward):
    return {each["patient"] for each in ward.client.get("/v1/patients").json()["patients"]}


@pytest.mark.slow
def test_forgetting_leaves_no_trace_and_nothing_comes_back(site, ward, monkeypatch):
    for patient, values in ((LEAVER, [KEPT] * 900 + [DELETED]), (STAYER, [100] * 900)):
        post(ward, patient, rows := rows_until(1, values)).raise_for_status()
        ward.client.delete(url_of(patient, "readings"), params={"time": rows[-1]["time"]}).raise_for_status()
    ward.client.patch(url_of(LEAVER, "details"), json={"label": LABEL}).raise_for_status()
    Site(site.path).rollback(patient=LEAVER)
    write(site.failure_file, LEAVER)
    shutil.copytree(site.store("run").path, site.runs / ".draft-left-by-a-kill")
    others = ward.client.get(url_of(STAYER, "readings")).text

    for answer in ("n\n", ""):
        monkeypatch.setattr("sys.stdin", io.StringIO(answer))
        assert cli(site, "forget", LEAVER).returncode == 2
    assert "Did you mean 'leaver-7731'" in cli(site, "forget", "leaver-7713", "--yes").stderr
    assert traces(site) == {LEAVER, LABEL, DELETED, KEPT} and LEAVER in listed(ward) and maps_leavers_file(ward)
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    said = cli(site, "forget", LEAVER).stdout
    assert str(site.membership().data / "all.csv") in said and "past global models" in said

    assert LEAVER not in listed(ward) and ward.client.get(url_of(LEAVER, "forecast")).status_code == 404
    eventually(lambda: not maps_leavers_file(ward))
    assert post(ward, LEAVER, rows_until(1, [KEPT])).status_code == 410
    with pytest.raises(ForgottenError):
        site.posted.change(LEAVER, "a request that was under way", [Change(Record(Channel.GLUCOSE, 0, 0, KEPT))])
    assert LEAVER not in (cohort := site_cohort(site, site.membership())).timelines | cohort.left_out
    assert traces(site) == set() and ward.client.get(url_of(STAYER, "readings")).text == others
    assert len(site.patient_folders(STAYER)) == 3 and cli(site, "audit").returncode == 0
    actions = [each["action"] for each in Ward(site.path).access_log(patient=LEAVER)]
    assert actions[0] == "add readings" and "forget" in actions and cli(site, "forget", LEAVER, "--yes").returncode == 0

    assert cli(site, "readmit", LEAVER).returncode == 0 and LEAVER in listed(ward) and traces(site) == {LEAVER}
    assert ward.client.get(url_of(LEAVER, "forecast")).json()["status"] == "stale"


def test_an_erasure_waits_for_the_request_under_way_and_the_next_request_is_without_the_patient(site):
    with ThreadPoolExecutor(1) as other, locked(site.request_lock_file, "busy"):
        erasing = other.submit(Ward(site.path).forget, WAITER)
        eventually(lambda: WAITER in site.forgotten.read())
        assert len(site.patient_folders(WAITER)) == 3
        remove_withdrawn(site, "run", site.policy())
        assert not site.patient_folders(WAITER) and not erasing.done()
        write(site.personal_model(WAITER) / "written by that request", "")
    assert erasing.result() and not site.patient_folders(WAITER)


@pytest.fixture
def ward_in_process(site):
    with InProcessWard(site.path.parent) as ward:
        yield ward.start(refresh=True)


def test_an_excluded_patient_stays_on_the_ward_without_a_personal_model(site, ward_in_process):
    def served():
        answer = ward_in_process.get(patient=EXCLUDED)
        return answer["model"], answer["variant"], answer["refreshed"] is None

    assert served() == ("mlp", "personal", False)
    with policy(site.path, excluded_patients=[EXCLUDED]):
        assert served() == ("starter", "global", True)
        assert EXCLUDED not in [each["patient"] for each in Site(site.path).models()]
        with pytest.raises(GlucofedError, match="policy excludes"):
            Site(site.path).adopt(patient=EXCLUDED)
        remove_withdrawn(site, "run", site.policy())
    assert not site.model_folders(EXCLUDED) and len(site.model_folders(STAYER)) == 2
