"""readings.db of the first release, opened by this one."""

import os
import signal
import sqlite3
from contextlib import closing
from functools import partial
from itertools import count
from unittest.mock import patch

import pytest

from glucofed_client.storage.folder import SiteFolder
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
        assert (version, len(tables)) in ((1, 1), (3, 4)) and kept == rows
        assert sum(len(site.posted.of(name).records) for name in site.posted.patients()) == len(rows) > 0
        versions.append(version)
        if not was_killed:
            break
    assert versions.count(1) >= 8 and versions[-2:] == [3, 3]
