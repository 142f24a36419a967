"""Whatever happens to a site's own files is noticed, with its remedy."""

import os
import resource
import shutil
import signal
import subprocess
from contextlib import contextmanager

import pytest

from glucofed import GlucofedError, load_model, save_model
from glucofed_client import Ward
from glucofed_client.policy import DEFAULT_POLICY
from glucofed_client.storage.folder import Membership
from glucofed_client.training.snapshot import site_cohort
from tests.support.commands import glucofed_cli
from tests.support.records import write
from tests.support.ward import InProcessWard, ago, lines, sensor


@pytest.fixture
def ward(ward):
    for patient, values in {"p": (100, 101), "leaver": (150, 151)}.items():
        ward.export(sensor(*values), f"{patient}.csv")
    ward.start().post(ago(3), "posted", bolus_u=4)
    return ward


def run_sees(ward):
    return site_cohort(ward.site, Membership(site="s", coordinator={"host": "localhost", "port": 1}, data=ward.data))


def from_outside(*command):
    """Closing a file in this process would take SQLite's locks on it away."""
    subprocess.run([*map(str, command)], check=True)


@pytest.mark.parametrize(("name", "check"), [("readings.db", "readings"), ("forgotten.json", "erasures")])
@pytest.mark.parametrize("has_inventory", [True, False], ids=["now", "as 0.2.0 left it"])
def test_a_missing_file_is_not_made_anew_until_its_loss_is_accepted(ward, tmp_path, name, check, has_inventory):
    Ward(ward.site.path).forget("leaver")
    (ward.site.path / name).unlink()
    if not has_inventory:
        ward.site.inventory.file.unlink()
    health = ward.health()
    assert check in health["failing"] and "site restore" in health["remedies"][check]
    assert ward.send("POST", ago(2), bolus_u=1).status_code == 503 and "leaver" not in ward.client.get("/").text
    for refused in (
        ward.start,
        ward.start,
        lambda: run_sees(ward),
        lambda: Ward(ward.site.path).backup(tmp_path / "b"),
    ):
        with pytest.raises(GlucofedError, match=f"{name} is missing.*accept-loss"):
            refused()
    ward.stop()
    assert f"{name} is missing" in ward.cli("accept-loss", "--yes").stdout
    assert ward.start().health()["status"] == "ok" and ward.post(ago(2), bolus_u=1)["stored"] == 1


@pytest.mark.parametrize(("name", "size"), [("readings.db", 0), ("readings.db", 5000), ("readings.db-wal", 0)])
def test_no_post_is_acknowledged_into_a_truncated_database(ward, name, size):
    ward.start().post(ago(2), "posted", bolus_u=5)
    from_outside("truncate", "--size", size, ward.site.path / name)
    assert [ward.send("POST", ago(back), "posted", bolus_u=5).status_code for back in (1, 2)] == [503, 503]
    assert ward.health()["failing"] == ["readings"]


@pytest.mark.parametrize("damage", ["garbled", "removed"])
def test_posts_that_a_damaged_write_ahead_log_has_lost_are_missed(ward, tmp_path, damage):
    from_outside("cp", "--archive", ward.site.path.parent, crashed := tmp_path.with_name(f"{tmp_path.name}-crashed"))
    ward.stop()
    with InProcessWard(crashed) as after:
        (after.site.path / "readings.db-shm").unlink()
        log = after.site.path / "readings.db-wal"
        log.unlink() if damage == "removed" else log.write_bytes(
            log.read_bytes()[:100] + bytes(log.stat().st_size - 100)
        )
        for _ in range(2):
            with pytest.raises(GlucofedError, match=r"lacks the last 1 posts.*site restore"):
                after.start()
        after.stop()
        assert after.cli("accept-loss", "--yes").returncode == 0 and after.start().health()["status"] == "ok"


def test_an_older_copy_of_the_database_is_noticed(ward, tmp_path):
    ward.stop()
    shutil.copy(ward.site.posted.file, tmp_path / "older")
    ward.start().post(ago(1), bolus_u=1)
    ward.stop()
    shutil.copy(tmp_path / "older", ward.site.posted.file)
    with pytest.raises(GlucofedError, match="older copy"):
        ward.start()


@contextmanager
def full_disk():
    """No file can grow."""
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_full_disk_fails_the_health_check_and_is_named_at_a_start(ward, caplog):
    with full_disk():
        health, status = ward.health(), ward.send("POST", ago(1), bolus_u=1).status_code
    assert "Free some space" in health["remedies"]["disk"] and status == 503 and "disk is full" in caplog.text
    assert ward.health()["status"] == "ok" and ward.post(ago(1), bolus_u=1)["stored"] == 1
    ward.stop()
    with pytest.raises(GlucofedError, match="is full"), full_disk():
        ward.start()


@pytest.mark.parametrize("damage", [lambda file: write(file, "excluded_patients: [p"), os.remove], ids=["typo", "gone"])
def test_a_policy_that_cannot_be_read_lets_nobody_back_in(ward, damage):
    write(ward.site.policy_file, DEFAULT_POLICY.replace("excluded_patients: []", "excluded_patients: [p]"))
    save_model(load_model(), ward.site.personal_model("p"))
    assert ward.start().get()["model"] == "starter"
    damage(ward.site.policy_file)
    for _ in range(2):
        assert ward.get()["model"] == "starter" and ward.health()["failing"] == ["policy"]
        ward.start()


def test_a_folder_that_a_token_made_by_accident_erases_and_revokes_nothing(tmp_path):
    def cli(*arguments):
        return glucofed_cli("site", *arguments, "--dir", tmp_path / "stray")

    assert cli("token", "add", "ann", "--role", "editor").returncode == 0
    for arguments in (("forget", "p", "--yes"), ("token", "revoke", "site-token"), ("token", "revoke", "ann")):
        result = cli(*arguments)
        assert (result.returncode, result.stdout) == (2, "") and "Check --dir" in result.stderr


@pytest.mark.parametrize("leaves_mount_point", [True, False])
def test_a_misspelt_id_is_refused_while_the_data_folder_is_not_mounted(ward, leaves_mount_point):
    ward.data.rename(ward.data.with_name("mounted"))
    if leaves_mount_point:
        ward.data.mkdir()
    refused, done = ward.cli("forget", "laever", "--yes"), ward.cli("forget", "leaver", "--yes")
    assert refused.returncode == 2 and "cannot be looked through" in refused.stderr
    assert (
        all(words in done.stdout for words in ("leaver.csv", "cannot be looked through")) and "none" not in done.stdout
    )


def test_forget_names_unreadable_tables_and_a_second_download(ward):
    ward.export(lines("patient,time,glucose_mg_dl", 'posted,"2026'), "all.csv")
    ward.export(sensor(150, 151), "leaver (1).csv")
    of_posted, of_leaver = (ward.cli("forget", patient, "--yes").stdout for patient in ("posted", "leaver"))
    assert "all.csv" in of_posted and "none of theirs" not in of_posted
    assert "under the id 'leaver (1)'" in of_leaver and "leaver (1).csv" in of_leaver and "p.csv" not in of_leaver


@pytest.mark.parametrize("step", ["readings.PostedRecords.erase", "readings.scrub", "access_log.AccessLog.erase"])
@pytest.mark.parametrize(
    "next_use", ["start", *(pytest.param(command, marks=pytest.mark.slow) for command in ("backup", "readmit"))]
)
def test_an_erasure_that_was_killed_is_finished_before_anything_else(ward, tmp_path, monkeypatch, step, next_use):
    def kill(*_):
        raise KeyboardInterrupt

    ward.client.patch("/v1/patients/leaver/details", json={"label": "Quillon"}).raise_for_status()
    save_model(load_model(), ward.site.personal_model("leaver"))
    ward.stop()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"glucofed_client.storage.{step}", kill)
        Ward(ward.site.path).forget("leaver")
    if next_use == "start":
        ward.start().stop()
    else:
        assert ward.cli(next_use, tmp_path / "backup.zip" if next_use == "backup" else "leaver").returncode == 0
    held = b"".join(bytes(path) + (path.read_bytes() if path.is_file() else b"") for path in ward.site.path.rglob("*"))
    assert b"Quillon" not in held and not ward.site.patient_paths("leaver")
    assert next_use == "readmit" or b"leaver" not in held


def test_a_restore_carries_over_what_was_posted_and_corrected_since_the_backup(ward, tmp_path):
    ward.post(ago(9), "posted", bolus_u=40)
    ward.post(ago(8), "posted", bolus_u=9)
    Ward(ward.site.path).backup(tmp_path / "backup.zip")
    ward.post(ago(1), "posted", bolus_u=7)
    ward.send("PUT", ago(9), "posted", bolus_u=3)
    ward.delete(ago(8), patient="posted")
    ward.delete(ago(0))
    ward.client.patch("/v1/patients/p/details", json={"label": "Bed 2"})
    Ward(ward.site.path).forget("leaver")
    Ward(ward.site.path).readmit("leaver")
    ward.post(ago(1), "leaver", bolus_u=2)

    def state(of):
        return [(of.records(patient=name), of.get("changes", name), of.get("details", name)) for name in of.listed()]

    (tmp_path / "new").mkdir()
    with InProcessWard(tmp_path / "new") as restored:
        result = restored.cli("restore", tmp_path / "backup.zip", "--later", ward.site.path)
        restored.data = ward.data
        assert result.returncode == 0 and state(restored.start()) == state(ward), result.stderr
        assert [*restored.records(patient="posted").values()] == [3, 4, 7] and restored.get()["current_mg_dl"] == 100


def test_a_restore_asks_if_those_are_lost_and_joins_what_came_before_and_after_a_loss(ward, tmp_path):
    Ward(ward.site.path).backup(tmp_path / "backup.zip")
    ward.post(ago(2), "posted", bolus_u=5)
    ward.stop()
    ward.site.posted.file.unlink()
    with pytest.raises(GlucofedError, match="posted, entered or corrected since then may be missing"):
        Ward(ward.site.path).restore(tmp_path / "backup.zip")
    Ward(ward.site.path).accept_loss()
    ward.start().post(ago(1), "posted", bolus_u=6)
    ward.stop()
    assert Ward(ward.site.path).restore(tmp_path / "backup.zip", confirm=lambda _: True)["lost"]
    assert [*ward.start().records(patient="posted").values()] == [4, 6]
