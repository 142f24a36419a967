"""access.db: who saw or changed whose data, and when.

Entries name patients by pseudonym, and one table has each pseudonym's id. An erasure deletes that row, and no entry.
"""

import getpass
import hashlib
import os
import secrets
import sqlite3
import time
from collections.abc import Collection, Iterator
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple, Self

from glucofed.config.settings import Settings
from glucofed.utils.database import SharedConnection, new_database, scrub, transaction
from glucofed.utils.files import locked
from glucofed_client.storage.forgotten import ForgottenPatients, pseudonym

FORMAT = 1
# A screen shows the same patients every minute, so each set of patients is stored once.
SCHEMA = """
PRAGMA journal_mode = WAL;
CREATE TABLE salt (salt TEXT NOT NULL);
CREATE TABLE ids (pseudonym TEXT PRIMARY KEY, patient TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE sets (number INTEGER PRIMARY KEY, sha256 BLOB NOT NULL UNIQUE);
CREATE TABLE members (set_number INTEGER, pseudonym TEXT, PRIMARY KEY (set_number, pseudonym)) WITHOUT ROWID;
CREATE TABLE entries (
    number INTEGER PRIMARY KEY, time_s INTEGER NOT NULL, who TEXT NOT NULL, via TEXT NOT NULL, address TEXT,
    action TEXT NOT NULL, outcome TEXT NOT NULL, set_number INTEGER NOT NULL
);
"""
PAGE_ENTRIES = 10_000
LOCK_WAIT_S = 10

Via = Literal["token", "sign-in", "proxy", "command"]
Outcome = Literal["done", "forbidden", "failed"]


class Actor(NamedTuple):
    who: str
    via: Via
    address: str | None = None

    @classmethod
    def of_command(cls) -> Self:
        try:
            return cls(os.environ.get("SUDO_USER") or getpass.getuser(), "command")
        except (KeyError, OSError):  # A container's user may have no name.
            return cls(f"user {os.getuid()}", "command")


class AccessEntry(Settings):
    time: datetime
    who: str
    via: Via
    address: str | None
    action: str
    outcome: Outcome
    # None stands for a patient who was erased, or for an id that the site never had.
    patients: list[str | None]


class AccessLog:
    """Safe to call from several threads and processes. Close it after use."""

    def __init__(self, file: Path, forgotten: ForgottenPatients) -> None:
        self._forgotten = forgotten
        with locked(file.with_suffix(".lock"), f"{file} is being made just now.", LOCK_WAIT_S):
            if not file.exists():
                with new_database(file, FORMAT, SCHEMA) as database:
                    database.execute("INSERT INTO salt VALUES (?)", (secrets.token_hex(16),))
        # Flushing would have every view wait for the disk.
        self._connection = SharedConnection(file, FORMAT, flushes=False)

    def close(self) -> None:
        self._connection.close()

    def pseudonym(self, patient: str) -> str:
        return pseudonym(self._salt(), patient)

    def record(self, actor: Actor, action: str, patients: Collection[str] = (), outcome: Outcome = "done") -> None:
        salt = self._salt()
        ids = {pseudonym(salt, patient): patient for patient in patients}
        sha256 = hashlib.sha256("".join(sorted(ids)).encode()).digest()
        with self._connection.used() as database, transaction(database):
            if (found := database.execute("SELECT number FROM sets WHERE sha256 = ?", (sha256,)).fetchone()) is None:
                found = (database.execute("INSERT INTO sets VALUES (NULL, ?)", (sha256,)).lastrowid,)
                database.executemany("INSERT INTO members VALUES (?, ?)", ((*found, each) for each in ids))
            entry = (int(time.time()), *actor, action, outcome, *found)
            database.execute("INSERT INTO entries VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", entry)
            if outcome == "done":
                forgotten = self._forgotten.read()
                known = (pair for pair in ids.items() if pair[1].isprintable() and pair[1] not in forgotten)
                database.executemany("INSERT OR IGNORE INTO ids VALUES (?, ?)", known)

    def entries(self, patient: str | None = None, newest_first: bool = False) -> Iterator[AccessEntry]:
        """They are read a page at a time, so that a slow reader holds up no erasure."""

        @cache
        def members(set_number: int) -> list[str | None]:
            query = "SELECT patient FROM members LEFT JOIN ids USING (pseudonym) WHERE set_number = ? ORDER BY patient"
            return [name for (name,) in self._rows(query, set_number)]

        beyond, order, last = ("<", "DESC", 2**62) if newest_first else (">", "ASC", 0)
        query = f"""SELECT * FROM entries WHERE number {beyond} ?1
            AND (?2 ISNULL OR set_number IN (SELECT set_number FROM members WHERE pseudonym = ?2))
            ORDER BY number {order} LIMIT {PAGE_ENTRIES}"""
        while page := self._rows(query, last, None if patient is None else self.pseudonym(patient)):
            for _, time_s, who, via, address, action, outcome, set_number in page:
                yield AccessEntry(
                    time=datetime.fromtimestamp(time_s, UTC),
                    who=who,
                    via=via,
                    address=address,
                    action=action,
                    outcome=outcome,
                    patients=members(set_number),
                )
            last = page[-1][0]

    def check(self) -> None:
        """Raises unless an entry could be written now."""
        with self._connection.used() as database, transaction(database):
            database.execute("UPDATE salt SET salt = salt")

    def patients(self) -> set[str]:
        return {name for (name,) in self._rows("SELECT patient FROM ids")}

    def erase(self, patient: str) -> None:
        erased = self.pseudonym(patient)
        with self._connection.used() as database:
            database.execute("DELETE FROM ids WHERE pseudonym = ?", (erased,))
            scrub(database)

    def _salt(self) -> str:
        """It is read each time, since a log that replaces a lost one has another."""
        return self._rows("SELECT salt FROM salt")[0][0]

    def _rows(self, query: str, *values: object) -> list[sqlite3.Row]:
        with self._connection.used() as database:
            return database.execute(query, values).fetchall()
