"""SQLite files that carry their format's version, and that only their owner can read.

SQLite gives a journal or a write-ahead log the permissions of its database.
"""

import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from glucofed.errors import GlucofedError
from glucofed.utils.files import atomic, has_room
from glucofed.utils.watching import file_version

# `scrub` rewrites the whole file, and writers wait for it.
BUSY_WAIT_S = 60

# For each version, the statements that lead to the next.
Migrations = Mapping[int, Sequence[str]]


class DatabaseError(GlucofedError):
    pass


class DiskFullError(DatabaseError):
    pass


class SharedConnection:
    """One connection that threads use in turn. Each new one would read the schema and wait for the disk once more."""

    def __init__(self, file: Path, version: int, migrations: Migrations | None = None, *, flushes: bool = True) -> None:
        """Without `flushes`, a commit outlasts a kill, but not a power cut."""
        self._file, self._using = file, threading.Lock()
        self._connect = partial(_connect, file, version, migrations, flushes)
        with naming_errors(file):
            self._database, self._inode = self._connect(), _inode(file)

    @contextmanager
    def used(self) -> Iterator[sqlite3.Connection]:
        with self._using, naming_errors(self._file):
            # Changes to a file that was removed or replaced would be acknowledged, and lost.
            if _inode(self._file) != self._inode:
                earlier, self._database, self._inode = self._database, self._connect(), _inode(self._file)
                earlier.close()
            yield self._database

    def close(self) -> None:
        with self._using:
            self._database.close()


@contextmanager
def new_database(file: Path, version: int, schema: str) -> Iterator[sqlite3.Connection]:
    """The file appears, with what the block adds to it, only if the block succeeds."""
    with naming_errors(file), atomic(file) as draft, closing(sqlite3.connect(draft)) as database, database:
        database.executescript(f"PRAGMA user_version = {version}; {schema}")
        yield database


@contextmanager
def open_database(file: Path, version: int, migrations: Migrations | None = None) -> Iterator[sqlite3.Connection]:
    with naming_errors(file), closing(_connect(file, version, migrations)) as database:
        yield database


def _connect(file: Path, version: int, migrations: Migrations | None, flushes: bool = True) -> sqlite3.Connection:
    address = f"{file.absolute().as_uri()}?mode=rw"
    database = sqlite3.connect(address, BUSY_WAIT_S, isolation_level=None, check_same_thread=False, uri=True)
    try:
        # The default depends on how SQLite was built.
        database.execute(f"PRAGMA synchronous = {'FULL' if flushes else 'NORMAL'}")
        if migrations and _version(database) in migrations:
            _migrate(database, migrations)
        if (found := _version(database)) != version:
            raise DatabaseError(f"{file} has format {found}, and this glucofed reads format {version}.")
    except BaseException:
        database.close()
        raise
    return database


@contextmanager
def naming_errors(file: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL or not has_room(file.parent):
            raise DiskFullError(f"Cannot write {file}: the disk is full. Free some space on it.") from None
        raise DatabaseError(f"Cannot use {file}: {error}.") from None


@contextmanager
def transaction(database: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    with database:
        database.execute("BEGIN IMMEDIATE")
        yield database


def scrub(database: sqlite3.Connection) -> None:
    """Deleted rows stay in free pages, in the unused parts of other pages, and in the write-ahead log, until this."""
    database.execute("VACUUM")
    if database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
        raise sqlite3.OperationalError("another program is reading it, so its log still holds deleted rows")


def _inode(file: Path) -> int | None:
    version = file_version(file)
    return None if version is None else version.inode


def _version(database: sqlite3.Connection) -> int:
    return database.execute("PRAGMA user_version").fetchone()[0]


def _migrate(database: sqlite3.Connection, migrations: Migrations) -> None:
    """The version changes in the same transaction as the tables, so a kill leaves either format whole."""
    with transaction(database):
        while (found := _version(database)) in migrations:
            for statement in (*migrations[found], f"PRAGMA user_version = {found + 1}"):
                database.execute(statement)
