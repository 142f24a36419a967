"""The stored coordinator and sites start, resume their interrupted run, and go on to a new one."""

import json
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

import glucofed
from glucofed_client import Site
from glucofed_server import Coordinator
from tests.release import reading
from tests.release.copies import FIRST, PATIENT, SITES, answer, assert_same, restore
from tests.release.editing import lower_floors, replace_text
from tests.release.running import GLUCOFED, Services, free_port, output_of, printed
from tests.support.permissions import mode

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def root(release, tmp_path_factory):
    return restore(release, tmp_path_factory.mktemp("federation"), free_port())


@pytest.fixture(scope="module")
def logs_before(root):
    return {name: reading.log_lines(root / name) for name in ("hub", *SITES)}


@pytest.fixture(scope="module")
def coordinator(root, logs_before):
    for name in ("hub", *SITES):
        (root / name).chmod(0o755)
    with Services() as services:
        services.start(root / "hub", "coordinator", "start")
        services.start_sites(coordinator := Coordinator(root / "hub"), *(root / name for name in SITES))
        for name in SITES:
            lower_floors(root / name, min_patients=2)
        yield coordinator


@pytest.fixture(scope="module")
def resumed(root, coordinator):
    printed("coordinator", "run", "--resume", "--dir", root / "hub")
    return Path(answer(root, "status")["runs"][-1]["folder"])


@pytest.fixture(scope="module")
def new_run(root, resumed):
    """With noise, and of a model of one's own."""
    policies = [root / name / "policy.yaml" for name in SITES]
    for file in policies:
        replace_text(file, "models: [", "models: [tiny, ")
    settings = ("model=tiny", "rounds=1", "tune_steps=2", "privacy=dp", "privacy.epsilon=3", f"out={root / 'new'}")
    output_of(GLUCOFED, "coordinator", "run", *settings, "--dir", root / "hub")
    # This process does not know the model, and would refuse the policy.
    for file in policies:
        replace_text(file, "models: [tiny, ", "models: [")
    return root / "new"


def metrics_of(run):
    return json.loads((run / "metrics.json").read_text())


def test_the_stored_sites_pass_every_check(root, coordinator):
    for name in SITES:
        assert not [each for each in Site(root / name).check() if each["result"] in ("failed", "untested")]


def test_a_stored_policy_is_raised_at_the_start(root, coordinator):
    (entry,) = (entry for entry in Site(root / "north").audit() if entry["event"] == "policy raised")
    assert (entry["min_patients"], entry["min_total_patients"]) == (5, 50)


def test_the_stored_folders_are_closed_to_other_users_as_they_start(root, coordinator):
    assert {mode(root / name) for name in ("hub", *SITES)} == {0o700}


def test_the_resumed_run_ends_with_the_model_of_the_undisturbed_one(root, resumed):
    """A global head is fitted after the rounds, with the penalties of this version."""
    undisturbed = Path(answer(root, "status")["runs"][-2]["folder"])
    arrays, expected = (load_file(next(run.glob("model/weights-*"))) for run in (resumed, undisturbed))
    if metrics_of(undisturbed).get("choices"):
        expected = {name: array for name, array in expected.items() if "first" in name or "second" in name}
    else:
        now = reading.forecast_of(glucofed.load_model(resumed), glucofed.read_patient(root / PATIENT))
        assert_same(answer(root, "forecasts")[str(undisturbed.relative_to(root) / "model")], now)
    assert expected
    for name, array in expected.items():
        np.testing.assert_allclose(arrays[name], array, atol=1e-5, err_msg=name)
    assert_same({key: metrics_of(undisturbed)[key] for key in ("patients", "learning_curves")}, metrics_of(resumed))


def test_the_resumed_run_says_that_it_began_from_random_weights_which_had_seen_nobody(resumed):
    metrics = metrics_of(resumed)
    assert (metrics["start"], metrics["seen_by_start"]) == ("random", {"patients": 0, "sites": [], "is_complete": True})
    assert "It is not known whether" not in (resumed / "report.html").read_text()


def test_the_resumed_run_asks_for_no_finished_exchange_again(root, logs_before, resumed):
    entries, count = reading.log_lines(root / "hub"), len(logs_before["hub"])
    before, after = (
        {each["request"] for each in part if each["event"] == "request" and each["run"] == resumed.name}
        for part in (entries[:count], entries[count:])
    )
    assert "mlp-train-3" in after and {"mlp-train-1", "mlp-train-2"} <= before - after


def test_a_new_run_reaches_the_patient_who_was_only_posted_and_harms_no_stored_model(
    release, root, coordinator, new_run
):
    posted = next(each for each in Site(root / "north").models() if each["patient"] == "synthetic-posted")
    # Since 0.2.0, a site keeps the starter unless a run beats it.
    assert (posted["in_use"]["model"], posted["candidate"]["model"]) == (
        "mlp" if release == FIRST else "starter",
        "tiny",
    )
    assert (posted["versions"][0]["provenance"] is None) == (release == FIRST)
    assert glucofed.load_model(root / "hub").name == "mlp"
    assert coordinator.status()["latest_run"] == answer(root, "status")["runs"][-2]["id"]
    assert [run["status"] for run in coordinator.status()["runs"]] == ["finished"] * 4


def test_a_new_run_adds_to_the_epsilon_in_the_stored_ledger(root, new_run):
    """Each of the two runs alone spends what was spent before."""
    (before, *_), (after, *_) = answer(root, "ledger"), reading.ledger(root / "north")
    assert 1.3 * before < after < 2 * before


def test_the_stored_audit_logs_grow(root, coordinator, logs_before, new_run):
    for name, entries in (("hub", coordinator.audit()), ("north", Site(root / "north").audit())):
        count = len(logs_before[name])
        assert_same(logs_before[name], entries[:count], tolerance=0)
        assert {"request", "reply"} <= {entry["event"] for entry in entries[count:]}


def test_the_resumed_run_has_the_files_of_the_undisturbed_one(root, resumed):
    undisturbed = Path(answer(root, "status")["runs"][-2]["folder"])
    assert {file.name for file in undisturbed.iterdir()} <= {file.name for file in resumed.iterdir()}


# A site that has joined is waited for, so this comes after the runs.
@pytest.mark.usefixtures("new_run")
def test_a_stored_invitation_enrols_a_site(root):
    site = Site.join(root / "west", root / "hub/invitations/west.json", data=root / "south-data")
    assert site.name == "west"
