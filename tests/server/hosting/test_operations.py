"""Schedules, the list of runs, and backups of a coordinator that is not started."""

import json
import re
import shutil
from datetime import UTC, datetime

import httpx
import pytest

from glucofed import GlucofedError, load_model
from glucofed_server import Coordinator
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.monitoring import monitored
from glucofed_server.hosting.scheduled_run import take_turn
from glucofed_simulations.local.federation import free_port
from tests.support.commands import glucofed_cli
from tests.support.records import write


def cli(hub, *arguments):
    return glucofed_cli("coordinator", *arguments, "--dir", hub.path)


def states(folder):
    return {site["name"]: site["state"] for site in Coordinator(folder).status()["sites"]}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["n", "61 * * * *"], "not a cron expression"),
        (["n", "* * * * * *"], "five fields"),
        (["n", "0 0 30 2 *"], "not a cron expression"),
        (["n", "* * * * *", "model=lsmt"], "lstm"),
        (["n", "* * * * *", "out=here"], "Leave out `out`"),
        (["n", "* * * * *", "--timezone", "Mars"], "Unknown time zone"),
        (["../n", "* * * * *"], "cannot name a schedule"),
    ],
)
def test_a_wrong_schedule_is_refused_when_it_is_added(tmp_path, arguments, cause):
    hub = Coordinator.init(tmp_path, "127.0.0.1")
    result = cli(CoordinatorFolder(tmp_path), "schedule", "add", *arguments)
    assert result.returncode == 2 and cause in result.stderr and not hub.schedules()


def test_a_schedule_without_enough_sites_is_skipped_and_says_why_everywhere(hub):
    assert (
        "Europe/London"
        in cli(hub, "schedule", "add", "weekly", "0 2 * * 0", "min_sites=3", "--timezone", "Europe/London").stdout
    )
    hub.schedules.update("weekly", done_until=datetime(2020, 1, 1, tzinfo=UTC))
    take_turn(hub, "weekly")
    for shown in (cli(hub, "status").stdout, hub.run_list_file.read_text(), cli(hub, "audit").stdout):
        assert "2 have joined, and the run needs 3" in shown
    assert [entry["cron"] for entry in json.loads(cli(hub, "schedule", "list", "--json").stdout)] == ["0 2 * * 0"]
    assert cli(hub, "schedule", "remove", "weekly").returncode == 0 and not Coordinator(hub.path).schedules()


def test_the_page_of_runs_has_each_with_its_sites_budget_and_gain_and_works_offline(hub):
    assert cli(hub, "runs").stdout == f"{hub.run_list_file}\n"
    page = hub.run_list_file.read_text()
    rows = [" ".join(re.sub("<[^>]*>", " ", row).split()) for row in page.split("<tr")[2:]]
    assert len(rows) == len(hub.state.runs()) and sum("Yes, and still is" in row for row in rows) == 1
    assert "Interrupted" in rows[0] and any(
        re.search(r"north, south Masks, no noise [+-]\d+\.\d\d", row) for row in rows
    )
    assert any(re.search(r"Epsilon [\d.]+, delta", row) for row in rows) and "<script" not in page
    assert all((hub.path / link).exists() for link in re.findall(r'<a href="([^"]*)', page))


@pytest.mark.parametrize("damaged", [None, "state.db"])
def test_a_restore_keeps_a_later_revocation_and_withdrawn_invitation(hub, tmp_path, damaged):
    invited = next(iter(hub.state.open_invitations()))
    assert cli(hub, "backup", file := tmp_path / "backup.zip").returncode == 0
    for name in ("south", invited):
        Coordinator(hub.path).revoke(name)
    if damaged:
        write(hub.path / damaged, "damaged")
    assert cli(hub, "restore", file).returncode == 0
    found = states(hub.path)
    assert (found["north"], found["south"], invited in found) == ("offline", "revoked", False)
    assert [each["event"] for each in Coordinator(hub.path).audit()[-3:]] == ["revoked", "revoked", "restored"]


def test_a_backup_moves_with_its_runs_and_asks_when_revocations_cannot_be_known(hub, tmp_path):
    before, file, new = Coordinator(hub.path).status(), tmp_path / "backup.zip", tmp_path / "elsewhere"
    Coordinator(hub.path).backup(file)
    shutil.rmtree(hub.path)
    Coordinator.init(hub.path, "127.0.0.1")
    for later in (None, hub.path):
        with pytest.raises(GlucofedError, match="revoked since then"):
            Coordinator.restore(new, file, later=later)
    assert Coordinator.restore(new, file, confirm=lambda _: True)["lost"]
    after = Coordinator(new).status()
    assert after["latest_run"] == before["latest_run"] and load_model(new / "model")
    assert [run["status"] for run in after["runs"]] == [
        run["status"].replace("interrupted", "failed") for run in before["runs"]
    ]
    assert all(
        load_model(run["folder"]) and str(new) in run["folder"] for run in after["runs"] if run["status"] == "finished"
    )


def test_the_monitor_names_what_fails_and_frees_its_port(hub):
    port = free_port()
    for _ in range(2):
        with (
            monitored(hub, port, is_gateway_alive=lambda: True),
            httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client,
        ):
            health, metrics, other = (client.get(path) for path in ("/healthz", "/metrics", "/"))
            with pytest.raises(GlucofedError, match="Cannot listen"), monitored(hub, port, lambda: True):
                pass
        assert (health.status_code, other.status_code) == (503, 404) and "superlink" in health.json()["failing"]
        assert 'glucofed_coordinator_sites{state="offline"} 2.0' in metrics.text
