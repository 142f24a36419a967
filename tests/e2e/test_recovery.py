"""A deployed federation through kills, hangs and a full disk. Each test leaves it as it found it."""

import errno
import re
import time
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import psutil
import pytest
from flwr.app import Message

from glucofed import load_model
from glucofed.errors import RunFailedError
from glucofed.flower.internals import message_pb2
from glucofed.metrics import Metrics
from glucofed.models.provenance import Privacy
from glucofed.models.spec import model_arrays
from glucofed.utils.files import write_bytes
from glucofed_client import Site
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.scheduled_run import take_turn
from glucofed_simulations.local.federation import COORDINATOR, free_port
from tests.support import deployed
from tests.support.deployed import (
    UNMASKED,
    arx_request,
    coordinator_cli,
    enrol,
    family,
    forget_latest,
    is_alive,
    member,
    policy,
    pull_the_plug,
    run,
    running,
    site_cli,
    wait_for_sites,
)
from tests.support.runs import NO_EXTRAS

# This strategy keeps state for each patient and at the coordinator, and both have to outlast every fault.
LSTM = (*deployed.LSTM, "strategy=scaffold")
PRIVATE = ("privacy=dp", "privacy.epsilon=3")

pytestmark = pytest.mark.usefixtures("undrawn_charts")


@pytest.fixture(autouse=True)
def _no_latest_model(federation):
    yield
    forget_latest(federation)


@pytest.fixture(scope="module")
def undisturbed(federation):
    out = federation.coordinator.run(*LSTM)
    forget_latest(federation)
    return model_arrays(load_model(out))


def wait_for_round(federation, out, number):
    federation.wait_until(lambda: list(out.glob(f"in-progress/exchanges/*/lstm-train-{number}.*")))


def times_asked(federation, run_id, request):
    requests = (entry for entry in federation.coordinator.audit() if entry["event"] == "request")
    return sum((entry["run"], entry["request"]) == (run_id, request) for entry in requests)


@pytest.fixture
def third_site(federation, patients):
    enrol(federation, "west", patients[4:])
    federation.start("west")
    wait_for_sites(federation, "west")
    yield
    federation.stop("west")
    federation.coordinator.revoke("west")


@pytest.mark.long
@pytest.mark.usefixtures("third_site")
def test_a_run_goes_on_without_a_killed_site_which_rejoins_once_restarted(federation, tmp_path):
    with running(federation, *LSTM, "rounds=4", f"out={tmp_path}") as process:
        wait_for_round(federation, tmp_path, 1)
        pull_the_plug(federation, "west")
        assert any("Going on without west" in line for line in process.stderr)
        # The run is held, so that it does not finish before the site is back.
        psutil.Process(process.pid).suspend()
        federation.start("west")
        wait_for_sites(federation, "west")
        psutil.Process(process.pid).resume()
        assert "west is taking part again" in process.communicate(timeout=300)[1] and process.returncode == 0
    metrics = Metrics.read(tmp_path)
    assert {point.patients for point in metrics.learning_curves["lstm"]} == {4, 6}
    assert metrics.patients == 6 and metrics.sites["west"].missed and metrics.sites["west"].has_model


@pytest.mark.long
def test_a_supernode_that_dies_is_restarted_and_asked_again(federation, undisturbed, tmp_path):
    with running(federation, *LSTM, f"out={tmp_path}") as process:
        wait_for_round(federation, tmp_path, 1)
        member(federation, "south", "glucofed_client.node.supernode").kill()
        assert process.wait(300) == 0, process.stderr.read()
    np.testing.assert_equal(model_arrays(load_model(tmp_path)), undisturbed)


@pytest.mark.long
def test_a_run_resumed_by_hand_after_the_coordinator_was_killed_gives_the_same_model(federation, undisturbed, tmp_path):
    with running(federation, *LSTM, f"out={tmp_path}") as process:
        wait_for_round(federation, tmp_path, 2)
        process.kill()
        pull_the_plug(federation, COORDINATOR)
    status = federation.coordinator.status()
    assert not status["started"] and status["runs"][-1]["status"] == "interrupted"
    federation.start(COORDINATOR)
    federation.wait_until(lambda: federation.coordinator.status()["started"])
    resumed = coordinator_cli(federation, "run", "--resume")
    assert resumed.returncode == 0, resumed.stderr
    np.testing.assert_equal(model_arrays(load_model(tmp_path)), undisturbed)
    assert times_asked(federation, status["runs"][-1]["id"], "lstm-train-2") == 1


@pytest.fixture(scope="module")
def private_run(federation, tmp_path_factory):
    """The folder of a run with noise that was killed and resumed."""
    out = tmp_path_factory.mktemp("private")
    with policy(federation.root / "south", max_epsilon=4):
        with running(federation, *LSTM, *PRIVATE, "rounds=2", f"out={out}") as process:
            wait_for_round(federation, out, 1)
            process.kill()
        changed = coordinator_cli(federation, "run", "--resume", "seed=1")
        assert changed.returncode == 2 and "these differ: seed" in changed.stderr
        resumed = coordinator_cli(federation, "run", "--resume", "model=lstm", "timeout_s=600")
        assert resumed.returncode == 0, resumed.stderr
    assert "Nothing to resume" in coordinator_cli(federation, "run", "--resume").stderr
    forget_latest(federation)
    return out


@pytest.mark.long
def test_a_run_that_was_killed_and_resumed_repeats_no_round_and_spends_its_budget_once(federation, private_run):
    metrics = Metrics.read(private_run)
    assert metrics.privacy == Privacy(mode="dp", epsilon=3, delta=1e-5)
    assert not metrics.exact_scores and not metrics.learning_curves
    assert "spent epsilon 3 at delta 1e-05" in (private_run / "report.html").read_text()
    assert times_asked(federation, load_model(private_run).provenance.run, "lstm-train-1") == 1


def make_due(federation, name, *overrides):
    federation.coordinator.schedule(name, "0 0 1 1 *", *overrides)
    (hub := CoordinatorFolder(federation.root / COORDINATOR)).schedules.update(
        name, done_until=datetime(2020, 1, 1, tzinfo=UTC)
    )
    return hub


@pytest.fixture(scope="module")
def restart(federation):
    """The coordinator is killed during a scheduled run, and started again. So are each site's node and executor."""
    executor = member(federation, "south", "glucofed_client.node.executor")
    hub, port = make_due(federation, "yearly", *LSTM), free_port()
    federation.wait_until(lambda: (federation.coordinator.status()["progress"] or {}).get("round"))
    pull_the_plug(federation, COORDINATOR)
    federation.wait_until(lambda: federation.coordinator.status()["runs"][-1]["status"] == "interrupted")
    status = federation.coordinator.status()
    assert not status["started"]

    attempt = hub.schedules.read()["yearly"].attempt
    hub.schedules.update("yearly", attempt=attempt.model_copy(update={"retry_at": datetime.now(UTC)}))
    federation.start(COORDINATOR, options=["--monitor-port", port])
    watched = coordinator_cli(federation, "status", "--watch").stdout
    federation.wait_until(lambda: not federation.coordinator.schedules()[0]["unfinished_run"])
    federation.coordinator.unschedule("yearly")
    assert len(federation.coordinator.status()["runs"]) == len(status["runs"]) and not is_alive(executor)
    forget_latest(federation)
    return SimpleNamespace(hub=hub, run=status["runs"][-1], watched=watched, monitor_port=port)


def test_a_run_resumed_after_the_coordinator_was_killed_gives_the_same_model(federation, undisturbed, restart):
    np.testing.assert_equal(model_arrays(load_model(restart.run["folder"])), undisturbed)
    assert times_asked(federation, restart.run["id"], "lstm-train-1") == 1


def test_a_scheduled_run_can_be_watched_and_is_listed_with_its_report(restart):
    run = restart.run
    assert re.search(r"Run \S+: \w+ing.* validation error is \d+\.\d", restart.watched)
    assert f"{run['id']}: finished" in restart.watched
    report = Path(run["folder"], "report.html").read_text()
    assert f"<strong>{run['id']}</strong> of {int(run['started'][8:10])} " in report
    assert f"runs/{run['id']}/report.html" in restart.hub.run_list_file.read_text()


def test_the_monitor_counts_the_sites_and_fails_without_the_superlink(restart):
    def ask(path):
        return httpx.get(f"http://127.0.0.1:{restart.monitor_port}{path}", trust_env=False, timeout=60)

    assert ask("/healthz").status_code == 200 and 'glucofed_coordinator_sites{state="online"} 2' in ask("/metrics").text
    moved = restart.hub.link_file.rename(restart.hub.path / "moved")
    failing = ask("/healthz")
    moved.rename(restart.hub.link_file)
    assert (failing.status_code, failing.json()["failing"]) == (503, ["superlink"])


@pytest.mark.long
@pytest.mark.usefixtures("private_run")
def test_a_ledger_outlasts_a_resume_and_a_restart_and_refuses_to_overspend(federation):
    south = federation.root / "south"
    pull_the_plug(federation, "south")
    federation.start("south")
    wait_for_sites(federation, "south")
    with policy(south, max_epsilon=4):
        with pytest.raises(RunFailedError, match=r"south: .*OVER_BUDGET"):
            run(federation, *PRIVATE)
        (ledger,) = (finding for finding in Site(south).check(data=False) if finding["topic"] == "ledger")
    assert "epsilon 3 of 4" in ledger["text"]


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux")
@pytest.mark.long
def test_a_full_disk_leaves_the_checkpoint_and_the_personal_models_whole(federation, undisturbed, tmp_path):
    """A limit on the size of files makes each write fail part-way."""
    with running(federation, *LSTM, f"out={tmp_path}") as process:
        wait_for_round(federation, tmp_path, 2)
        psutil.Process(process.pid).rlimit(psutil.RLIMIT_FSIZE, (2000, psutil.RLIM_INFINITY))
        errors = process.communicate(timeout=120)[1]
        assert process.returncode and "File too large" in errors and "Traceback" not in errors
    assert load_model(tmp_path / "in-progress" / "checkpoints" / "lstm").name == "lstm"
    np.testing.assert_equal(model_arrays(load_model(federation.coordinator.run(resume=True))), undisturbed)

    executor = member(federation, "south", "glucofed_client.node.executor")
    executor.rlimit(psutil.RLIMIT_FSIZE, (2000, psutil.RLIM_INFINITY))
    try:
        with pytest.raises(RunFailedError, match=r"south: .*SITE_FAILED"):
            run(federation, UNMASKED)
    finally:
        executor.rlimit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY,) * 2)
    assert [load_model(folder).name for folder in (federation.root / "south" / "patients").iterdir()] == ["lstm"] * 2


@pytest.mark.parametrize("full_from", [pytest.param("count-masked", marks=pytest.mark.long), "arx-statistics"])
def test_a_run_is_resumed_after_the_disk_filled_while_its_first_sums_were_unmasked(federation, monkeypatch, full_from):
    def write_until_full(file, content):
        if file.stem == full_from:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_bytes(file, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("glucofed_server.exchange.journal.write_bytes", write_until_full)
        run(federation)
    failed = federation.coordinator.status()["runs"][-1]["id"]
    resumed = federation.coordinator.run(resume=True)
    assert Metrics.read(resumed).patients == 4 and (resumed.name == failed) == (full_from == "arx-statistics")


def test_a_site_that_hangs_costs_one_deadline(federation):
    node = member(federation, "south", "glucofed_client.node.supernode")
    node.suspend()
    try:
        with pytest.raises(RunFailedError, match="south: no answer within timeout_s"):
            run(federation, "timeout_s=4")
    finally:
        node.resume()


@pytest.mark.long
def test_a_superlink_that_dies_is_restarted_and_the_sites_come_back(federation):
    superlink = member(federation, COORDINATOR, "glucofed_server.hosting.superlink")
    superlink.kill()
    while is_alive(superlink):
        time.sleep(0.05)
    assert run(federation, UNMASKED, "wait_s=120").patients == 4


def test_a_request_that_was_never_stored_whole_does_not_hold_up_the_next(federation, monkeypatch):
    folder = CoordinatorFolder(federation.root / COORDINATOR)
    with folder.link() as link, link.run(folder.state.enrolled_sites, {}) as (grid, _):
        node = next(node.node_id for node in grid.get_nodes() if node.name == "north")
        with monkeypatch.context() as patch:
            patch.setattr(grid._client, "PushObject", lambda _: message_pb2.PushObjectResponse(stored=True))
            grid.push_messages([Message(arx_request(seed=1), node, "query")])
        (reply,) = grid.send_and_receive([Message(arx_request(), node, "query")], timeout=60)
    assert not reply.has_error()


# Last, so that no other test waits for the site to start again.
def test_too_few_sites_is_a_clear_error_and_the_run_can_be_resumed(federation):
    """The site's supervisor alone is killed, and its children end by themselves."""
    members = family(supervisor := federation.processes.pop("south"))
    supervisor.kill()
    supervisor.wait()
    try:
        federation.wait_until(lambda: "south" not in federation.online() and not any(map(is_alive, members)))
        result = coordinator_cli(federation, "run", "model=arx", UNMASKED, *NO_EXTRAS, "wait_s=0.2")
        assert result.returncode == 1
        assert "needs 2 sites (min_sites), and has 1" in result.stderr and "south: it is not connected" in result.stderr
        assert Metrics.read(federation.coordinator.run("min_sites=1", resume=True)).patients == 2
        checks = [site_cli(federation, "south", "check", option).returncode for option in ("--skip-data", "--health")]
        assert checks == [0, 1]

        hub = CoordinatorFolder(federation.root / COORDINATOR)
        with hub.one_run_at_a_time():  # The service would take the turn too.
            take_turn(make_due(federation, "all", "wait_s=0"), "all")
        (skip,) = federation.coordinator.schedules()[0]["skips"]
        federation.coordinator.unschedule("all")
        assert skip["reason"] == "No quorum: the run needs 2 sites, and has 1. Not connected: south."
    finally:
        federation.start("south")
