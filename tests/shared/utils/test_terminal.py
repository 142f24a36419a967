"""No name can forge an entry of a log, or a warning."""

import re

import pytest

from glucofed.utils.progress import LOGGER, report_progress
from glucofed.utils.terminal import log_to_stderr, print_table, showing_progress
from tests.support.commands import glucofed_cli
from tests.support.records import write

FORGED = "2026-01-01 00:00:00 ERROR forged"


@pytest.fixture
def logger(monkeypatch):
    """As in a new process."""
    level = LOGGER.level
    monkeypatch.setattr(LOGGER, "handlers", [])
    monkeypatch.setattr(LOGGER, "propagate", False)
    yield LOGGER
    LOGGER.setLevel(level)


def entries(text):
    assert text.replace("\n", "").isprintable()
    return [line for line in text.splitlines() if not line.startswith("  | ")]


@pytest.mark.parametrize("control", ["\n", "\r", "\r\n", "\x85", "\u2028", "\x1b[1E"])
def test_a_name_stays_in_its_entry_and_so_does_a_traceback(logger, capsys, control):
    log_to_stderr()
    try:
        raise ValueError(f"p{control}{FORGED}")
    except ValueError as error:
        logger.exception("Reading %s failed.", error)
    logged = capsys.readouterr().err
    assert logged.count(FORGED) == 2 and "\n  | Traceback" in logged
    (entry,) = entries(logged)
    assert re.match(r"\S+ \S+ ERROR Reading p", entry)


def test_that_holds_in_a_program_that_has_set_up_no_logging(logger, capsys):
    logger.handlers.clear()  # pytest's own
    logger.warning("Left out %s: 100%% empty", f"p\n{FORGED}")
    assert capsys.readouterr().err == f"Left out p\n  | {FORGED}: 100% empty\n"


def test_warnings_progress_and_tables_mark_or_escape_further_lines(logger, capsys):
    with showing_progress():
        logger.warning("Two lines:\nthe second")
        report_progress("Reading", 1, detail="p\nq")
    print_table(["Patient"], [["p\nq"]])
    assert capsys.readouterr() == ("Patient\np\\nq\n", "Warning: Two lines:\n  | the second\nReading: done p\n  | q\n")


def test_a_files_name_forges_no_warning_or_error_of_a_command(tmp_path):
    write(tmp_path / "p\nError: forged.csv", "no export")
    write(tmp_path / "q\nError: forged.csv", "time,glucose_mg_dl\n2024-01-01T00:00,100\n2024-01-01T00:05,101\n")
    for arguments in (("--cohort", tmp_path), (tmp_path / "p\nError: forged.csv",)):
        result = glucofed_cli("inspect", *arguments)
        assert "forged" in result.stderr and len(entries(result.stderr)) == 1
        assert "\nError: forged" not in result.stdout + result.stderr
