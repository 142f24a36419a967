"""Which run folders go, and that nothing misses them."""

import shutil
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from glucofed import load_model
from glucofed_server import Coordinator
from glucofed_server.hosting import launch, retention
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.latest import LatestModels
from glucofed_server.hosting.retention import Retention, remove_old_runs
from glucofed_server.hosting.state import timestamp
from tests.support.records import write


@pytest.fixture
def add(hub):
    """Adds a copy of the stored finished run, which began so many days ago."""
    models = LatestModels(hub)
    models.start_history()
    stored = next(run for run in hub.state.runs() if run.id == models.run_id())

    def add_run(name, days, **changes):
        started = timestamp(datetime.now(UTC) - timedelta(days=days))
        settings = stored.settings | {"out": changes.pop("out", None)}
        home = shutil.copytree(stored.folder, settings["out"] or hub.path / "runs" / name)
        hub.state.save_run(replace(stored, id=name, started=started, folder=str(home), settings=settings, **changes))
        return Path(home)

    return add_run


def removed(hub):
    return [entry["run"] for entry in hub.audit.entries() if entry["event"] == "removed"]


def test_by_default_a_folder_goes_only_if_it_is_two_years_old_and_fifty_runs_have_followed(hub, add, monkeypatch):
    homes = [add("young", 729), add("old", 731), *(add(f"old-{number}", 800) for number in range(48)), add("new", 0)]
    remove_old_runs(hub)
    assert not removed(hub)
    monkeypatch.setattr(launch, "launch", lambda *_: add("newer", 0))
    Coordinator(hub.path).run()
    assert removed(hub) == ["old"] and [home.name for home in homes if not home.exists()] == ["old"]


def test_whatever_is_in_use_or_was_placed_by_somebody_stays(hub, add, tmp_path):
    Retention(keep_days=30, keep_runs=1).write_json(hub.retention_file)
    for name in ("before-latest", "latest"):
        LatestModels(hub).promote(name, add(name, 99))
    add("elsewhere", 99, out=str(tmp_path / "elsewhere"))
    add("placed", 99, out=str(hub.path / "runs" / "placed"))
    add("inner", 99, out=str(add("outer", 99) / "checkpoints" / "inner"))
    write(add("annotated", 99) / "notes.txt", "For the paper.")
    write(add("illustrated", 99) / "figures" / "own.png", "")
    linked = add("linked", 99)
    linked.symlink_to(linked.rename(tmp_path / "moved"))
    (tmp_path / "alias").symlink_to(add("scheduled-start", 99))
    hub.schedules.add("weekly", "0 2 * * 0", "UTC", (f"start={tmp_path / 'alias' / 'model'}",))
    add("unfinished", 99, status="failed", overrides=[f"start=runs/{add('resumed-start', 99).name}/model"])
    write(add("of-an-earlier-release", 99) / "figures" / "own.svg", "")
    write(add("plain", 99) / "figures" / "forest-rmse.svg", "")
    write(hub.path / "runs" / "plain" / "tables" / "scores.csv", "")
    add("new", 0)
    before = {*hub.path.glob("runs/*")}
    remove_old_runs(hub)
    assert before - {*hub.path.glob("runs/*")} == {hub.path / "runs" / "plain"} and (tmp_path / "elsewhere").exists()

    coordinator, backup, restored = Coordinator(hub.path), tmp_path / "backup.zip", tmp_path / "restored"
    assert "plain" in [run["id"] for run in coordinator.status()["runs"]] and removed(hub) == ["plain"]
    assert "runs/plain/" not in hub.run_list_file.read_text() and coordinator.rollback() == "before-latest"
    coordinator.backup(backup)
    Retention(keep_days=None).write_json(hub.retention_file)
    assert not Coordinator.restore(restored, backup)["lost"] and load_model(restored / "model")
    assert Retention.read_json(restored / "retention.json").keep_days is None


@pytest.mark.parametrize("settings", ['"keep_days": null', '"keep_days": 0', '"keep_days": true', '"keep_dys": 9', ","])
def test_nothing_goes_if_retention_is_off_or_its_file_is_wrong(hub, add, settings):
    write(hub.retention_file, f'{{"format": 1, "keep_runs": 1, {settings}}}')
    old, _ = add("old", 9999), add("new", 0)
    remove_old_runs(hub)
    assert old.exists()


def test_a_clock_that_is_far_ahead_ages_nothing(hub, add, monkeypatch):
    class Ahead(datetime):
        @classmethod
        def now(cls, zone):
            return datetime(2200, 1, 1, tzinfo=zone)

    monkeypatch.setattr(retention, "datetime", Ahead)
    Retention(keep_runs=1).write_json(hub.retention_file)
    add("recent", 9), add("new", 0), add("without-sites", -9999, status="failed")
    remove_old_runs(hub)
    assert "recent" not in removed(hub)


def test_a_copy_of_the_coordinators_folder_leaves_the_original_alone(hub, add, tmp_path):
    Retention(keep_runs=1).write_json(hub.retention_file)
    old, _ = add("old", 9999), add("new", 0)
    remove_old_runs(CoordinatorFolder(shutil.copytree(hub.path, tmp_path / "copy")))
    assert old.exists() and not (tmp_path / "copy" / "runs" / "old").exists()
