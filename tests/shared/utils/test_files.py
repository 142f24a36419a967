"""Whatever glucofed writes is for its owner alone."""

import pytest

from glucofed.utils.database import new_database, open_database
from glucofed.utils.files import atomic, atomic_folder, close_to_others, make_folder, write_text
from tests.support.commands import glucofed_cli
from tests.support.permissions import mode, open_to_others


def test_a_file_is_private_before_it_has_content_and_so_are_its_new_folders(tmp_path):
    tmp_path.chmod(0o755)
    with atomic(tmp_path / "new/deeper/file") as draft:
        assert (mode(draft), draft.read_bytes()) == (0o600, b"")
    assert not open_to_others(tmp_path) and mode(tmp_path) == 0o755


def test_a_replaced_file_does_not_pass_on_its_permissions(tmp_path):
    (tmp_path / "file").write_text("old")
    write_text(tmp_path / "file", "new")
    assert mode(tmp_path / "file") == 0o600


def test_an_empty_folder_of_the_users_keeps_its_permissions(tmp_path):
    (tmp_path / "own").mkdir(0o750)
    make_folder(tmp_path / "own")
    with atomic_folder(tmp_path / "own") as draft:
        write_text(draft / "file", "")
    assert mode(tmp_path / "own") == 0o750 and not open_to_others(tmp_path / "own")


@pytest.mark.parametrize(("before", "after"), [(0o755, 0o700), (0o1777, 0o1777)])
def test_a_folder_is_closed_unless_all_users_share_it(tmp_path, before, after):
    tmp_path.chmod(before)
    close_to_others(tmp_path)
    assert mode(tmp_path) == after


def test_the_side_files_of_a_database_are_private(tmp_path):
    with new_database(tmp_path / "a.db", 1, "PRAGMA journal_mode = WAL; CREATE TABLE t (x);"):
        pass
    with open_database(tmp_path / "a.db", 1) as database:
        database.execute("INSERT INTO t VALUES (1)")
        assert len([*tmp_path.iterdir()]) == 3 and not open_to_others(tmp_path)


def test_a_run_leaves_nothing_open_to_others(run_folder):
    assert not open_to_others(run_folder)


def test_commands_leave_nothing_open_to_others(cohort_folder, tmp_path):
    file = cohort_folder / "synthetic-01.csv"
    for arguments in (
        ("convert", file, "--out", "tables/p.csv"),
        ("backtest", file, "--out", "forecasts.parquet"),
        ("coordinator", "init", "--host", "localhost", "--dir", "federation/coordinator"),
        ("coordinator", "invite", "north", "--dir", "federation/coordinator"),
        ("coordinator", "backup", "backups/coordinator.zip", "--dir", "federation/coordinator"),
    ):
        result = glucofed_cli(*arguments, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
    assert not open_to_others(tmp_path)
