import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from glucofed.cli.audit import print_audit
from glucofed.deployment.audit import AuditLog, BrokenAuditError
from glucofed.errors import RunFailedError


@pytest.fixture
def log(tmp_path):
    log = AuditLog(tmp_path)
    for number in range(4):
        log.record("reply", patients=number, shapes={"gram": (2, 2)})
    return log


def rewrite(log, change):
    log.file.write_text("".join(change(log.file.read_text().splitlines(keepends=True))))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda lines: [lines[0], lines[1].replace('"patients": 1', '"patients": 9'), *lines[2:]], "entry 2 was"),
        (lambda lines: [lines[0], *lines[2:]], "entry 2 was"),
        (lambda lines: lines[1:], "entry 1 was"),
        (lambda lines: [*lines[:2], lines[3], lines[2]], "entry 3 was"),
        (lambda lines: [*lines, "[]\n"], "entry 5 was"),
        (lambda lines: lines[:3], "ends at entry 3, and 4 were written"),
        (lambda lines: [], "ends at entry 0"),
    ],
)
def test_any_change_shows_and_later_entries_do_not_hide_it(log, change, cause):
    rewrite(log, change)
    with pytest.raises(RunFailedError, match=cause):
        print_audit(log, as_json=False)
    log.record("request")
    with pytest.raises(BrokenAuditError):
        list(log.entries())


def test_a_lost_head_shows(log):
    log.file.with_suffix(".head").unlink()
    with pytest.raises(BrokenAuditError, match=r"audit\.head"):
        list(log.entries())


def test_a_crash_during_a_write_breaks_nothing(log):
    head = log.file.with_suffix(".head").read_bytes()
    log.record("written, though the head was not")
    log.file.with_suffix(".head").write_bytes(head)
    rewrite(log, lambda lines: [*lines, lines[-1][:30]])
    assert len(list(log.entries())) == 5
    log.record("request")
    assert [entry["number"] for entry in log.entries()] == [1, 2, 3, 4, 5, 6]


def test_writers_take_turns(log):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: log.record("reply", patients=number), range(40)))
    assert len(list(log.entries())) == 44


def test_printed_text_cannot_drive_a_terminal_and_json_is_whole(log, capsys):
    log.record("request", request="\x1b[2J")
    print_audit(log, as_json=False)
    assert "\x1b" not in capsys.readouterr().out
    print_audit(log, as_json=True)
    assert [json.loads(line) for line in capsys.readouterr().out.splitlines()] == list(log.entries())
