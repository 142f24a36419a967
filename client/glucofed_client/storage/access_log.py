"""access.db: who saw or changed whose data, and when.

Entries name patients by pseudonym, and one table has each pseudonym's id. An erasure deletes that row and which
of their records were changed, but no entry.
"""

import getpass
import hashlib
import json
import os
import secrets
import sqlite3
import time
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple, Self

from glucofed.config.settings import Settings
from glucofed.utils.database import SharedConnection, new_database, scrub, transaction
from glucofed.utils.files import locked
from glucofed_client.storage.access_log_schema import FORMAT, MIGRATIONS, SCHEMA
from glucofed_client.storage.forgotten import ForgottenPatients, pseudonym

PAGE_ENTRIES = 10_000
LOCK_WAIT_S = 10
NAMED_PATIENTS = 3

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


class Touched(NamedTuple):
    """The records of one kind that a change was about, without their values."""

    patient: str
    # A column of the plain table, or one of the patient's details, which has no time.
    kind: str
    first_s: int | None = None
    last_s: int | None = None
    records: int = 1
    # Whether these are only new values of a device that sends all day. Any other change has a fold of its own.
    is_routine: bool = False


class Fold(NamedTuple):
    """An entry, and the repeats that followed it: the same person did the same with the same patients."""

    number: int
    first_s: int
    last_s: int
    entries: int
    actor: Actor
    action: str
    outcome: Outcome
    patient_count: int
    # The first few of them, or of those who were asked for.
    named: list[str | None]
    touched: list[Touched]


class Selection(NamedTuple):
    """What is None does not narrow it."""

    patients: Collection[str] | None = None
    who: str | None = None
    actions: Collection[str] | None = None
    start_s: float | None = None
    end_s: float | None = None


class AccessLog:
    """Safe to call from several threads and processes. Close it after use."""

    def __init__(self, file: Path, forgotten: ForgottenPatients) -> None:
        self._forgotten = forgotten
        with locked(file.with_suffix(".lock"), f"{file} is being made just now.", LOCK_WAIT_S):
            if not file.exists():
                with new_database(file, FORMAT, SCHEMA) as database:
                    database.execute("INSERT INTO salt VALUES (?)", (secrets.token_hex(16),))
        # Flushing would have every view wait for the disk.
        self._connection = SharedConnection(file, FORMAT, MIGRATIONS, flushes=False)

    def close(self) -> None:
        self._connection.close()

    def pseudonym(self, patient: str) -> str:
        return pseudonym(self._salt(), patient)

    def record(
        self,
        actor: Actor,
        action: str,
        patients: Collection[str] = (),
        outcome: Outcome = "done",
        touched: Sequence[Touched] = (),
    ) -> None:
        salt = self._salt()
        ids = {pseudonym(salt, patient): patient for patient in patients}
        sha256 = hashlib.sha256("".join(sorted(ids)).encode()).digest()
        with self._connection.used() as database, transaction(database):
            if (found := database.execute("SELECT number FROM sets WHERE sha256 = ?", (sha256,)).fetchone()) is None:
                found = (database.execute("INSERT INTO sets VALUES (NULL, ?)", (sha256,)).lastrowid,)
                database.executemany("INSERT INTO members VALUES (?, ?)", ((*found, each) for each in ids))
            time_s, stands_alone = int(time.time()), not all(records.is_routine for records in touched)
            entry = (time_s, *actor, action, outcome, *found, stands_alone)
            database.execute("INSERT INTO entries VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", entry)
            if outcome == "done":
                forgotten = self._forgotten.read()
                known = (pair for pair in ids.items() if pair[1].isprintable() and pair[1] not in forgotten)
                database.executemany("INSERT OR IGNORE INTO ids VALUES (?, ?)", known)
                _note_touched(database, entry, salt, [own for own in touched if own.patient not in forgotten])

    def entries(self, patient: str | None = None) -> Iterator[AccessEntry]:
        """The oldest first. They are read a page at a time, so that a slow reader holds up no erasure."""

        @cache
        def members(set_number: int) -> list[str | None]:
            query = "SELECT patient FROM members LEFT JOIN ids USING (pseudonym) WHERE set_number = ? ORDER BY patient"
            return [name for (name,) in self._rows(query, set_number)]

        last = 0
        query = f"""SELECT * FROM entries WHERE number > ?1
            AND (?2 ISNULL OR set_number IN (SELECT set_number FROM members WHERE pseudonym = ?2))
            ORDER BY number LIMIT {PAGE_ENTRIES}"""
        while page := self._rows(query, last, None if patient is None else self.pseudonym(patient)):
            for _, time_s, who, via, address, action, outcome, set_number, _ in page:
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

    def folds(self, selection: Selection, before: int | None, limit: int) -> list[Fold]:
        """Those that began last come first. `before` is the number of the last one of the page before."""
        salt, (patients, who, actions, start_s, end_s) = self._salt(), selection
        wanted = None if patients is None else json.dumps([pseudonym(salt, patient) for patient in patients])
        query = """SELECT * FROM folds WHERE number < ?1
            AND (?2 ISNULL OR set_number IN
                (SELECT set_number FROM members WHERE pseudonym IN (SELECT value FROM json_each(?2))))
            AND (?3 ISNULL OR who = ?3) AND (?4 ISNULL OR action IN (SELECT value FROM json_each(?4)))
            AND (?5 ISNULL OR last_s >= ?5) AND (?6 ISNULL OR first_s < ?6)
            ORDER BY number DESC LIMIT ?7"""
        listed_actions = None if actions is None else json.dumps(list(actions))
        rows = self._rows(query, before or 2**62, wanted, who, listed_actions, start_s, end_s, limit)

        @cache
        def members(set_number: int) -> tuple[int, list[str | None]]:
            query = f"""SELECT patient FROM members LEFT JOIN ids USING (pseudonym)
                WHERE set_number = ?1 AND (?2 ISNULL OR pseudonym IN (SELECT value FROM json_each(?2)))
                ORDER BY patient NULLS LAST LIMIT {NAMED_PATIENTS}"""
            ((count,),) = self._rows("SELECT count(*) FROM members WHERE set_number = ?", set_number)
            return count, [name for (name,) in self._rows(query, set_number, wanted)]

        def touched(fold: int, patients: list[str | None]) -> list[Touched]:
            query = """SELECT patient, kind, first_s, last_s, count FROM touched JOIN ids USING (pseudonym)
                WHERE fold = ? ORDER BY patient, first_s, kind"""
            return [Touched(*row) for row in self._rows(query, fold) if row[0] in patients]

        found = []
        for number, first_s, last_s, entries, who, via, address, action, outcome, set_number, _ in rows:
            (count, named), actor = members(set_number), Actor(who, via, address)
            found.append(
                Fold(number, first_s, last_s, entries, actor, action, outcome, count, named, touched(number, named))
            )
        return found

    def people(self) -> set[str]:
        return {who for (who,) in self._rows("SELECT who FROM deeds")}

    def actions(self) -> set[str]:
        return {action for (action,) in self._rows("SELECT action FROM deeds")}

    def check(self) -> None:
        """Raises unless an entry could be written now."""
        with self._connection.used() as database, transaction(database):
            database.execute("UPDATE salt SET salt = salt")

    def patients(self) -> set[str]:
        return {name for (name,) in self._rows("SELECT patient FROM ids")}

    def erase(self, patient: str) -> None:
        erased = self.pseudonym(patient)
        with self._connection.used() as database:
            with transaction(database):
                for table in ("ids", "touched"):
                    database.execute(f"DELETE FROM {table} WHERE pseudonym = ?", (erased,))
            scrub(database)

    def _salt(self) -> str:
        """It is read each time, since a log that replaces a lost one has another."""
        return self._rows("SELECT salt FROM salt")[0][0]

    def _rows(self, query: str, *values: object) -> list[sqlite3.Row]:
        with self._connection.used() as database:
            return database.execute(query, values).fetchall()


def _note_touched(database: sqlite3.Connection, entry: Sequence[object], salt: str, touched: Sequence[Touched]) -> None:
    """With the fold that has just taken the entry. Routine values of one kind add up to one row."""
    if not touched:
        return
    query = """SELECT max(number) FROM folds INDEXED BY folds_by_deed
        WHERE (last_s, who, via, address, action, outcome, set_number, stands_alone) IS (?, ?, ?, ?, ?, ?, ?, ?)"""
    (fold,) = database.execute(query, entry).fetchone()
    database.executemany(
        """INSERT INTO touched VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (fold, pseudonym, kind, place) DO UPDATE SET
            first_s = min(first_s, excluded.first_s), last_s = max(last_s, excluded.last_s),
            count = count + excluded.count""",
        (
            (fold, pseudonym(salt, patient), kind, 0 if is_routine else place, *period)
            for place, (patient, kind, *period, is_routine) in enumerate(touched, start=1)
        ),
    )
