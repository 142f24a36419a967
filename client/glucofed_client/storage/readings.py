"""readings.db: the only copy of what was posted or entered at the site, and of who changed what.

SQLite passes over a damaged write-ahead log in silence. So the commits are counted, in the database and beside it.
"""

import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from glucofed.errors import GlucofedError
from glucofed.utils.database import (
    DatabaseError,
    DiskFullError,
    SharedConnection,
    new_database,
    open_database,
    scrub,
    transaction,
)
from glucofed.utils.watching import FileVersion, file_version
from glucofed_client.storage.forgotten import ForgottenPatients
from glucofed_client.storage.inventory import REMEDY, InventoryFile, LostStateError
from glucofed_client.storage.posted import (
    MAX_TIMES_OF_READING,
    Change,
    Details,
    Observation,
    Posted,
    Status,
    as_records,
)
from glucofed_client.storage.readings_schema import CARRY_OVER, FORMAT, MIGRATIONS, SCHEMA, TABLES_OF_PATIENTS


class LostCommitsError(LostStateError):
    """The database is sound, but older than it should be."""


class LoggedChange(NamedTuple):
    changed_s: float
    who: str
    name: str
    # A change to a detail has neither of these.
    utc_s: int | None
    offset_s: int | None
    before: float | str | None
    after: float | str | None
    timing: int


class PostedRecords:
    def __init__(self, file: Path, forgotten: ForgottenPatients, inventory: InventoryFile) -> None:
        self.file, self._forgotten, self._inventory = file, forgotten, inventory
        self._head_file, self._log_file = file.with_suffix(".head"), file.with_suffix(".db-wal")
        self._kept: SharedConnection | None = None
        # The files as this process left them. Whatever else has touched them since may have damaged them.
        self._verified: list[FileVersion | None] | None = None

    def create(self) -> None:
        if not self._inventory.has(self.file):
            # Those of a lost database would be applied to the new one.
            for leftover in (self._head_file, *self.file.parent.glob(f"{self.file.name}-*")):
                leftover.unlink(missing_ok=True)
            with new_database(self.file, FORMAT, SCHEMA):
                pass
            self._inventory.take_stock()

    @contextmanager
    def kept_open(self) -> Iterator[None]:
        """All calls share one connection during the block."""
        self.create()
        with self._naming_remedy():
            kept = self._kept = SharedConnection(self.file, FORMAT, MIGRATIONS)
        try:
            self.check()
            yield
        finally:
            self._kept = None
            kept.close()

    def change(
        self, patient: str, who: str, changes: Sequence[Change], observations: Sequence[Observation] = ()
    ) -> None:
        """Store all of the changes or none. They are on disk when this returns."""
        key = "patient = ? AND channel = ? AND utc_s = ? AND offset_s = ? AND is_correction = ?"
        with self._changing(patient) as database:
            # The changes of one edit share their time, by which a move is told from a deletion.
            log = partial(_log, database, patient, time.time(), who)
            database.executemany(
                "INSERT INTO observations VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (
                    (patient, utc_s, received_ns, identifier, *content)
                    for utc_s, *content, identifiers, received_ns in observations
                    for identifier in identifiers or [""]
                ),
            )
            for change in changes:
                record = change.record
                if change.is_deleted:
                    database.execute(f"DELETE FROM records WHERE {key}", (patient, *record[:3], record.is_correction))
                else:
                    database.execute("REPLACE INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", (patient, *record))
                if not change.is_routine:
                    log(*record[:3], change.before, change.after, record.timing, change.strikes)

    def change_details(self, patient: str, who: str, before: Details, after: Details) -> None:
        with self._changing(patient) as database:
            for name, value in after:
                if value != getattr(before, name):
                    database.execute("REPLACE INTO details VALUES (?, ?, ?)", (patient, name, value))
                    _log(database, patient, time.time(), who, name, None, None, getattr(before, name), value, 0, False)

    def check(self) -> None:
        """Raises unless the file is whole, and can be written."""
        if self._inventory.has(self.file):
            with self._writing() as database, transaction(database):
                self._note_commits(_commits(database))

    def require(self) -> None:
        """A quick part of `check`: raises if the file is missing, cannot be opened or lacks commits."""
        with self._reading():
            pass

    def patients(self) -> set[str]:
        """Everyone of whom the file holds anything."""
        queries = (f"SELECT DISTINCT patient FROM {table}" for table in TABLES_OF_PATIENTS)
        with self._reading() as database:
            return {name for query in queries for (name,) in database.execute(query)}

    def of(self, patient: str) -> Posted:
        queries = (
            """SELECT channel, utc_s, offset_s, value, flags, timing, is_correction, second_to_s
                FROM records WHERE patient = ?""",
            "SELECT name, utc_s, offset_s, before, 0, timing, 0, NULL FROM changes WHERE patient = ? AND strikes",
            "SELECT name, value FROM details WHERE patient = ?",
        )
        with self._reading() as database:
            records, struck, details = (database.execute(query, (patient,)).fetchall() for query in queries)
        return Posted(as_records(records), as_records(struck), Details(**dict(details)))

    def changes(self, patient: str) -> list[LoggedChange]:
        """The oldest first."""
        query = f"SELECT {', '.join(LoggedChange._fields)} FROM changes WHERE patient = ? ORDER BY number"
        with self._reading() as database:
            return [LoggedChange(*row) for row in database.execute(query, (patient,))]

    def observations(self, patient: str, like: Sequence[Observation]) -> list[Observation]:
        """Those that share a time or an identifier with these, or with one another in turn."""
        at_time = """SELECT utc_s, offset_s, value, flags, status, issued_s, group_concat(identifier, ' '), received_ns
            FROM observations WHERE patient = ? AND utc_s = ? GROUP BY received_ns"""
        # One time too many shows that the identifier names no single reading.
        times_of = f"""SELECT DISTINCT utc_s FROM observations INDEXED BY observations_by_identifier
            WHERE patient = ? AND identifier = ? AND identifier != '' LIMIT {MAX_TIMES_OF_READING + 1}"""
        found, asked_s = list[Observation](), set[int]()
        with self._reading() as database:
            while like:
                names = {name for observation in like for name in observation.identifiers}
                times_s = {utc_s for name in names for (utc_s,) in database.execute(times_of, (patient, name))}
                times_s = times_s.union(observation.utc_s for observation in like) - asked_s
                like = [_observation(*row) for utc_s in times_s for row in database.execute(at_time, (patient, utc_s))]
                found += like
                asked_s |= times_s
        return found

    def erase(self, patient: str) -> None:
        if self._inventory.has(self.file):
            with self._connected() as database:
                with transaction(database):
                    for table in TABLES_OF_PATIENTS:
                        database.execute(f"DELETE FROM {table} WHERE patient = ?", (patient,))
                scrub(database)

    def carry_over(self, later: "PostedRecords") -> bool:
        """Add what the later database holds. Returns whether that is all that was acknowledged since this one."""
        try:
            later.check()
            is_whole = True
        except LostCommitsError:
            is_whole = False
        except GlucofedError:
            with self._reading() as database:
                return later._acknowledged() == _commits(database)
        if later.file.exists():
            self.create()
            with self._connected() as database:
                database.execute("ATTACH ? AS later", (os.fspath(later.file),))
                with transaction(database):
                    for statement in CARRY_OVER:
                        database.execute(statement)
        return is_whole

    def forget_commits(self) -> None:
        """Go on from the database as it is."""
        self._head_file.unlink(missing_ok=True)

    @contextmanager
    def _changing(self, patient: str) -> Iterator[sqlite3.Connection]:
        with self._writing() as database:
            with transaction(database):
                # Within the transaction, since `site forget` lists the patient first and then waits for its own turn.
                self._forgotten.read().refuse(patient)
                yield database
                database.execute("UPDATE commits SET count = count + 1")
            self._note_commits(_commits(database))

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._connected() as database:
            if self._versions() != self._verified:
                # A connection that has been open would answer from its own memory.
                with open_database(self.file, FORMAT) as fresh:
                    if fresh.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                        raise DatabaseError(f"{self.file} is damaged.")
                    self._check_commits(fresh)
            yield database
            self._verified = self._versions()

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        """Every query sees the same state. A site that was never served has no file, and reads as empty."""
        if self._inventory.has(self.file):
            with self._connected() as database, database:
                database.execute("BEGIN")
                self._check_commits(database)
                yield database
        else:
            with closing(sqlite3.connect(":memory:")) as database:
                database.executescript(SCHEMA)
                yield database

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        connection = self._kept.used() if self._kept else open_database(self.file, FORMAT, MIGRATIONS)
        with self._naming_remedy(), connection as database:
            yield database

    @contextmanager
    def _naming_remedy(self) -> Iterator[None]:
        try:
            yield
        except DiskFullError:
            raise
        except DatabaseError as error:
            self._inventory.has(self.file)
            raise LostStateError(f"{error} {REMEDY}") from None

    def _versions(self) -> list[FileVersion | None]:
        # Another process changes their ctime just by reading them.
        return [version and version._replace(ctime_ns=0) for version in map(file_version, (self.file, self._log_file))]

    def _check_commits(self, database: sqlite3.Connection) -> None:
        # In this order, since another process may commit in between.
        acknowledged, held = self._acknowledged() or 0, _commits(database)
        if held < acknowledged:
            raise LostCommitsError(
                f"{self.file} lacks the last {acknowledged - held:,} posts or changes that the site has acknowledged. "
                f"It is an older copy, or {self._log_file.name} was damaged or removed. {REMEDY}"
            )

    def _acknowledged(self) -> int | None:
        with suppress(OSError, ValueError):
            return int(self._head_file.read_bytes())
        return None

    def _note_commits(self, count: int) -> None:
        """In place and without waiting for the disk. After a crash the count may lag, which raises no false alarm."""
        with suppress(OSError):
            handle = os.open(self._head_file, os.O_WRONLY | os.O_CREAT, 0o600)
            try:
                os.write(handle, b"%20d\n" % count)
            finally:
                os.close(handle)


def _commits(database: sqlite3.Connection) -> int:
    return database.execute("SELECT count FROM commits").fetchone()[0]


def _observation(*row: Any) -> Observation:
    held = Observation(*row)
    return held._replace(status=Status(held.status), identifiers=frozenset(row[-2].split()))


def _log(database: sqlite3.Connection, *row: Any) -> None:
    database.execute("INSERT INTO changes VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
