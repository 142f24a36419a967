"""SQLite files that carry their format's version, and that only their owner can read."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from glucofed.errors import GlucofedError
from glucofed.utils.files import atomic


class DatabaseError(GlucofedError):
    pass


@contextmanager
def new_database(file: Path, version: int, schema: str) -> Iterator[sqlite3.Connection]:
    """The file appears, with what the block adds to it, only if the block succeeds."""
    with atomic(file) as draft:
        draft.touch(mode=0o600)
        with closing(sqlite3.connect(draft)) as database, database:
            database.executescript(f"PRAGMA user_version = {version}; {schema}")
            yield database


@contextmanager
def open_database(file: Path, version: int) -> Iterator[sqlite3.Connection]:
    try:
        with closing(
            sqlite3.connect(f"{file.absolute().as_uri()}?mode=rw", isolation_level=None, uri=True)
        ) as database:
            if (found := database.execute("PRAGMA user_version").fetchone()[0]) != version:
                raise DatabaseError(f"{file} has format {found}, and this glucofed reads format {version}.")
            # A commit then outlasts a power cut, however SQLite was built.
            database.execute("PRAGMA synchronous = FULL")
            yield database
    except sqlite3.Error as error:
        raise DatabaseError(f"Cannot use {file}: {error}.") from None


@contextmanager
def transaction(database: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    with database:
        database.execute("BEGIN IMMEDIATE")
        yield database
