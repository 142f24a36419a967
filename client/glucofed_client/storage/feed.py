"""A followed patient's folder: where their Nightscout is, and a copy of its documents."""

import json
import secrets
import sqlite3
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import unquote

from pydantic import AwareDatetime, Field

from glucofed.config.settings import Settings
from glucofed.utils.database import new_database, open_database, transaction
from glucofed.utils.files import DRAFT_PREFIX, remove

FORMAT = 2
DOCUMENTS = (
    """CREATE TABLE documents (
        collection TEXT NOT NULL, id TEXT NOT NULL, time_s INTEGER NOT NULL, kind TEXT NOT NULL, json TEXT NOT NULL,
        UNIQUE (collection, id)
    )""",
    "CREATE INDEX documents_by_time ON documents (collection, time_s)",
    "CREATE INDEX profile_switches ON documents (time_s) WHERE kind = 'profile switch'",
)
SCHEMA = ";".join((*DOCUMENTS, "CREATE TABLE state (one INTEGER PRIMARY KEY, json TEXT NOT NULL)"))
# Format 1 has the time as Nightscout wrote it. SQLite reads an offset only if that has a colon.
MIGRATIONS = {
    1: (
        "ALTER TABLE documents RENAME TO earlier",
        *DOCUMENTS,
        """UPDATE earlier SET position = substr(position, 1, length(position) - 2) || ':' || substr(position, -2)
            WHERE position GLOB '*:*[+-][0-9][0-9][0-9][0-9]'""",
        """UPDATE earlier SET position = CAST(CASE collection WHEN 'entries' THEN position / 1000
            ELSE max(coalesce(strftime('%s', position), 0) + 0, 0) END AS INTEGER)""",
        """INSERT INTO documents
            SELECT collection, CASE collection WHEN 'profile' THEN id || position ELSE id END, position,
                CASE WHEN json_valid(json)
                    THEN lower(coalesce(json_extract(json, '$.eventType'), json_extract(json, '$.type'), ''))
                    ELSE '' END,
                json
            FROM earlier""",
        "DROP TABLE earlier",
    )
}
EARLIER_SWITCHES = 20
# Many rows pass in one step, as JSON. After each step, a thread waits for its turn among those that read timelines.
DOCUMENTS_IN_A_STEP = 2000
LISTED = "SELECT " + ", ".join(f"json_extract(value, '$[{at}]')" for at in range(5)) + " FROM json_each(?)"

Collection = Literal["entries", "treatments", "profile"]


class Document(NamedTuple):
    collection: Collection
    id: str
    # In UTC, and 0 if it cannot be read.
    time_s: int
    # Its type or event type, in lower case.
    kind: str
    json: str


class Span(NamedTuple):
    """In UTC. Both ends belong to it, and by default it has all the time in which there has been a Nightscout."""

    since_s: int = int(datetime(2001, 1, 1, tzinfo=UTC).timestamp())
    until_s: int = int(datetime(2200, 1, 1, tzinfo=UTC).timestamp())


class DocumentChanges(NamedTuple):
    new: Sequence[Document] = ()
    deleted: Sequence[Document] = ()


class FeedAddress(Settings):
    """address.json. Without this file, the patient is no longer followed."""

    format: Literal[1] = 1
    url: str
    token: str = Field(repr=False)
    added: AwareDatetime


class FeedState(Settings):
    """Only the service writes this."""

    format: Literal[1] = 1
    # That of the address to which the rest applies.
    added: AwareDatetime
    # When the history, or its last weeks, was last compared with the server's.
    reconciled: AwareDatetime | None = None
    # The older history is compared part by part. The next part ends here.
    swept_back_to_s: int | None = None
    fault: str | None = None
    failing_since: AwareDatetime | None = None


@dataclass(unsafe_hash=True)
class FeedFolder:
    """Only `follow` makes the folder, so that a fetch under way cannot bring back an erased patient."""

    path: Path

    def __post_init__(self) -> None:
        self.patient = unquote(self.path.name)
        self.address_file = self.path / "address.json"
        self.documents_file = self.path / "documents.db"

    def address(self) -> FeedAddress | None:
        return FeedAddress.read_json(self.address_file) if self.address_file.exists() else None

    def state(self, address: FeedAddress) -> FeedState:
        with self._opened() as database:
            stored = [FeedState.model_validate_json(text) for (text,) in database.execute("SELECT json FROM state")]
        return next((each for each in stored if each.added == address.added), FeedState(added=address.added))

    def save_state(self, state: FeedState) -> None:
        with self._opened() as database:
            database.execute("REPLACE INTO state VALUES (1, ?)", (state.model_dump_json(),))

    def follow(self, address: FeedAddress) -> None:
        if not self.documents_file.exists():
            with new_database(self.documents_file, FORMAT, SCHEMA):
                pass
        address.write_json(self.address_file)

    def delete(self) -> None:
        """Renaming it first keeps a writer from adding a journal meanwhile."""
        with suppress(FileNotFoundError):
            remove(self.path.rename(self.path.with_name(DRAFT_PREFIX + secrets.token_hex(6))))

    def widened(self, collection: Collection, span: Span, count: int) -> Span:
        """So that it has this many more of the copy's documents at each end, or all that there are."""
        beyond = "SELECT time_s FROM documents WHERE collection = ?1 AND time_s BETWEEN"
        query = f"""SELECT
            (SELECT coalesce(min(time_s), ?2) FROM ({beyond} ?5 AND ?2 - 1 ORDER BY time_s DESC LIMIT ?4)),
            (SELECT coalesce(max(time_s), ?3) FROM ({beyond} ?3 + 1 AND ?6 ORDER BY time_s LIMIT ?4))"""
        with self._opened() as database:
            return Span(*database.execute(query, (collection, *span, count, *Span())).fetchone())

    def documents(self, collection: Collection, span: Span) -> list[Document]:
        with self._opened() as database:
            query = """SELECT json_group_array(json_array(collection, id, time_s, kind, json)) FROM documents
                WHERE collection = ? AND time_s BETWEEN ? AND ?"""
            return [Document(*row) for row in json.loads(database.execute(query, (collection, *span)).fetchone()[0])]

    def apply(self, address: FeedAddress, changes: DocumentChanges) -> int | None:
        """Returns the earliest time at which the copy changed, if it did."""
        with self._opened() as database, transaction(database):
            # The copy may have been deleted during the fetch, and made anew for another person's address.
            if self.address() != address:
                return None
            changed_s = [document.time_s for document in changes.deleted]
            keys = (document[:2] for document in changes.deleted)
            database.executemany("DELETE FROM documents WHERE collection = ? AND id = ?", keys)
            # An edit may have moved a document here from another time.
            earliest = f"""WITH new(collection, id, time_s, kind, json) AS ({LISTED})
                SELECT min(min(new.time_s, coalesce(old.time_s, new.time_s)))
                FROM new LEFT JOIN documents AS old USING (collection, id) WHERE old.json IS NOT new.json"""
            for start in range(0, len(changes.new), DOCUMENTS_IN_A_STEP):
                listed = json.dumps(changes.new[start : start + DOCUMENTS_IN_A_STEP])
                changed_s += [time_s for (time_s,) in database.execute(earliest, (listed,)) if time_s is not None]
                database.execute(f"REPLACE INTO documents {LISTED}", (listed,))
        return min(changed_s, default=None)

    def as_json(self, collection: Collection, since_s: int | None = None) -> bytes | None:
        """As a file of that collection would be. A part also has the switches and profiles that hold at its start."""
        switches = """SELECT rowid AS row, time_s FROM documents WHERE kind = 'profile switch' AND time_s < :since_s
            ORDER BY time_s DESC LIMIT :switches"""
        earlier = {
            "entries": "SELECT NULL",
            "treatments": f"SELECT row FROM ({switches})",
            "profile": f"""SELECT rowid FROM documents WHERE collection = 'profile' AND time_s IN (
                SELECT (SELECT max(time_s) FROM documents WHERE collection = 'profile' AND time_s <= moments.time_s)
                FROM (SELECT time_s FROM ({switches}) UNION SELECT :since_s UNION SELECT 0) AS moments)""",
        }[collection]
        query = f"""SELECT json, time_s, id FROM documents WHERE collection = :collection AND time_s >= :since_s
            UNION ALL SELECT json, time_s, id FROM documents WHERE rowid IN ({earlier}) AND time_s < :since_s
            ORDER BY time_s DESC, id"""
        with self._opened() as database:
            values = {"collection": collection, "since_s": since_s or 0, "switches": EARLIER_SWITCHES}
            (joined,) = database.execute(f"SELECT group_concat(json) FROM ({query})", values).fetchone()
        return f"[{joined}]".encode() if joined else None

    def _opened(self) -> AbstractContextManager[sqlite3.Connection]:
        return open_database(self.documents_file, FORMAT, MIGRATIONS)
