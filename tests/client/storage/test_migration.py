"""readings.db of earlier formats, opened by this one."""

import os
import signal
import sqlite3
from contextlib import closing
from functools import partial
from itertools import count
from unittest.mock import patch

import pytest

from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.posted import Observation, Status
from glucofed_client.storage.readings_schema import MIGRATIONS
from tests.release.copies import FIRST, unpack

connect = sqlite3.connect


def contents(file):
    with closing(connect(file)) as database:
        queries = (
            "PRAGMA user_version",
            "SELECT name FROM sqlite_master WHERE type = 'table'",
            "SELECT patient, channel, utc_s, offset_s, value FROM records",
        )
        return [database.execute(query).fetchall() for query in queries]


def dying_at(statement, *arguments, **options):
    database, numbers = connect(*arguments, **options), count()
    database.set_trace_callback(lambda _: next(numbers) == statement and os.kill(os.getpid(), signal.SIGKILL))
    return database


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.slow
def test_it_migrates_whole_wherever_it_is_killed(tmp_path):
    original = unpack(FIRST, tmp_path) / "north/readings.db"
    stored, (_, _, rows) = original.read_bytes(), contents(original)
    versions = []
    for statement in count():
        (site := SiteFolder(tmp_path / str(statement))).path.mkdir()
        site.posted.file.write_bytes(stored)
        if not (child := os.fork()):
            try:
                with patch("sqlite3.connect", partial(dying_at, statement)):
                    site.posted.patients()
            finally:
                os._exit(0)
        was_killed = os.WIFSIGNALED(os.waitpid(child, 0)[1])
        [(version,)], tables, kept = contents(site.posted.file)
        assert (version, len(tables)) in ((1, 1), (4, 5)) and kept == rows
        assert sum(len(site.posted.of(name).records) for name in site.posted.patients()) == len(rows) > 0
        versions.append(version)
        if not was_killed:
            break
    assert versions.count(1) >= 8 and versions[-2:] == [4, 4]


@pytest.mark.parametrize("version", [2, 3])
def test_a_later_format_keeps_its_rows_and_takes_observations(tmp_path, version):
    site = SiteFolder(unpack("0.2.0", tmp_path) / "ward")
    with closing(connect(site.posted.file)) as database, database:
        for statement in (*(MIGRATIONS[2] if version == 3 else ()), f"PRAGMA user_version = {version}"):
            database.execute(statement)
        (logged,) = database.execute("SELECT count(*) FROM changes").fetchone()
    _, _, rows = contents(site.posted.file)
    submitted = Observation(0, 0, 100, 0, Status.FINAL, None, frozenset({"a", "b"}), 1)
    site.posted.change("new", "test", [], [submitted])
    found, _, kept = contents(site.posted.file)
    assert (found, kept) == ([(4,)], rows) and rows and site.posted.observations("new", [submitted]) == [submitted]
    assert sum(len(site.posted.changes(name)) for name in site.posted.patients()) == logged > 0
