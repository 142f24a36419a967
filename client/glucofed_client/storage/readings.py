"""readings.db: the only copy of what was posted or entered at the site, and of who changed what."""

import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from typing import Any

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.records.channels import ACTIVITY, Channel
from glucofed.records.timeline import Timeline
from glucofed.utils.database import SharedConnection, new_database, open_database, scrub, transaction
from glucofed_client.storage.forgotten import ForgottenPatients
from glucofed_client.storage.patient_records import PatientRecords
from glucofed_client.storage.posted import Change, Details, as_records

FORMAT = 2
# With a write-ahead log, a run that reads the records does not hold up those that arrive.
FIRST_SCHEMA = """
PRAGMA journal_mode = WAL;
CREATE TABLE records (
    patient TEXT NOT NULL, channel TEXT NOT NULL, utc_s INTEGER NOT NULL, offset_s INTEGER NOT NULL,
    value REAL NOT NULL, PRIMARY KEY (patient, channel, utc_s)
) WITHOUT ROWID;
"""
MIGRATIONS = {
    1: (
        "ALTER TABLE records ADD COLUMN flags INTEGER NOT NULL DEFAULT 0",
        "CREATE TABLE details (patient TEXT NOT NULL, name TEXT NOT NULL, value, PRIMARY KEY (patient, name))",
        """CREATE TABLE changes (
            number INTEGER PRIMARY KEY, patient TEXT NOT NULL, changed_s REAL NOT NULL, who TEXT NOT NULL,
            name TEXT NOT NULL, utc_s INTEGER, offset_s INTEGER, before, after
        )""",
        "CREATE INDEX changes_by_patient ON changes (patient)",
    )
}
SCHEMA = FIRST_SCHEMA + ";".join(MIGRATIONS[1])
TABLES = ("records", "details", "changes")
# Devices send these all day. Only the access log says who added them.
STREAMS = ACTIVITY | {Channel.GLUCOSE, Channel.BASAL}


class PastChange(Settings):
    changed: datetime
    who: str
    column: str = Field(description="A column of the plain table, or one of the patient's details.")
    time: datetime | None = Field(description="The time of the record. A detail has none.")
    before: float | str | None
    after: float | str | None


class PostedRecords:
    def __init__(self, file: Path, forgotten: ForgottenPatients) -> None:
        self.file, self.forgotten = file, forgotten
        self._kept: SharedConnection | None = None

    def create(self) -> None:
        if not self.file.exists():
            with new_database(self.file, FORMAT, SCHEMA):
                pass

    @contextmanager
    def kept_open(self) -> Iterator[None]:
        """Changes share one connection during the block."""
        self.create()
        kept = self._kept = SharedConnection(self.file, FORMAT, MIGRATIONS)
        try:
            yield
        finally:
            self._kept = None
            kept.close()

    def change(self, patient: str, who: str, changes: Sequence[Change]) -> None:
        """Store all of the changes or none. They are on disk when this returns."""
        with self._writing(patient) as database:
            for change in changes:
                channel, utc_s, offset_s, before, after, flags = change
                key = (patient, channel, utc_s)
                if after is None:
                    database.execute("DELETE FROM records WHERE patient = ? AND channel = ? AND utc_s = ?", key)
                else:
                    database.execute("REPLACE INTO records VALUES (?, ?, ?, ?, ?, ?)", (*key, offset_s, after, flags))
                if before is not None or channel not in STREAMS:
                    _keep_change(database, patient, who, *change[:5])

    def change_details(self, patient: str, who: str, before: Details, after: Details) -> None:
        with self._writing(patient) as database:
            for name, value in after:
                if value != getattr(before, name):
                    database.execute("REPLACE INTO details VALUES (?, ?, ?)", (patient, name, value))
                    _keep_change(database, patient, who, name, None, None, getattr(before, name), value)

    def check(self) -> None:
        """Raises unless the file can be opened for writing."""
        with open_database(self.file, FORMAT) as database, transaction(database):
            database.execute("SELECT 1 FROM records LIMIT 1")

    def patients(self) -> set[str]:
        """Everyone of whom the file holds anything."""
        with self._reading() as database:
            return {name for table in TABLES for (name,) in database.execute(f"SELECT DISTINCT patient FROM {table}")}

    def of(self, patient: str, exported: Timeline | None = None) -> PatientRecords:
        queries = (
            "SELECT channel, utc_s, offset_s, value, flags FROM records WHERE patient = ?",
            "SELECT name, utc_s, offset_s, before, 0 FROM changes WHERE patient = ? AND (utc_s + before) NOTNULL",
            "SELECT name, value FROM details WHERE patient = ?",
        )
        with self._reading() as database:
            posted, struck, details = (database.execute(query, (patient,)).fetchall() for query in queries)
        return PatientRecords(patient, exported, as_records(posted), as_records(struck), Details(**dict(details)))

    def changes(self, patient: str) -> list[PastChange]:
        """The oldest first."""
        query = "SELECT changed_s, who, name, utc_s, offset_s, before, after FROM changes WHERE patient = ?"
        with self._reading() as database:
            return [_past_change(*row) for row in database.execute(f"{query} ORDER BY number", (patient,))]

    def erase(self, patient: str) -> None:
        if self.file.exists():
            with open_database(self.file, FORMAT, MIGRATIONS) as database:
                with transaction(database):
                    for table in TABLES:
                        database.execute(f"DELETE FROM {table} WHERE patient = ?", (patient,))
                scrub(database)

    @contextmanager
    def _writing(self, patient: str) -> Iterator[sqlite3.Connection]:
        connection = self._kept.used() if self._kept else open_database(self.file, FORMAT, MIGRATIONS)
        with connection as database, transaction(database):
            # Within the transaction, since `site forget` lists the patient first and then waits for its own turn.
            self.forgotten.read().refuse(patient)
            yield database

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        """Every query sees the same state. A site that was never served has no file, and reads as empty."""
        if self.file.exists():
            with open_database(self.file, FORMAT, MIGRATIONS) as database:
                database.execute("BEGIN")
                yield database
        else:
            with closing(sqlite3.connect(":memory:")) as database:
                database.executescript(SCHEMA)
                yield database


def _keep_change(database: sqlite3.Connection, patient: str, who: str, *change: Any) -> None:
    database.execute("INSERT INTO changes VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", (patient, time.time(), who, *change))


def _past_change(
    changed_s: float, who: str, name: str, utc_s: Any, offset_s: Any, before: Any, after: Any
) -> PastChange:
    moment = None if utc_s is None else datetime.fromtimestamp(utc_s, timezone(timedelta(seconds=offset_s)))
    changed = datetime.fromtimestamp(int(changed_s), UTC)
    return PastChange(changed=changed, who=who, column=name, time=moment, before=before, after=after)
