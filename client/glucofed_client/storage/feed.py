"""A followed patient's folder: where their Nightscout is, and a copy of its documents."""

import secrets
import sqlite3
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import unquote

from pydantic import AwareDatetime, Field

from glucofed.config.settings import Settings
from glucofed.utils.database import new_database, open_database, transaction
from glucofed.utils.files import DRAFT_PREFIX, remove

FORMAT = 1
# `position` has no type, so that it sorts as on the server: a number for entries, and text for the others.
SCHEMA = """
CREATE TABLE documents (
    collection TEXT NOT NULL, id TEXT NOT NULL, position NOT NULL, is_switch INTEGER NOT NULL, json TEXT NOT NULL,
    UNIQUE (collection, id)
);
CREATE INDEX documents_in_order ON documents (collection, position);
CREATE INDEX switches ON documents (position) WHERE is_switch;
CREATE TABLE state (one INTEGER PRIMARY KEY, json TEXT NOT NULL);
"""
EARLIER_SWITCHES = 20

Collection = Literal["entries", "treatments", "profile"]
Position = float | str


class Document(NamedTuple):
    id: str
    position: Position
    is_switch: bool
    json: str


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
    fault: str | None = None
    failing_since: AwareDatetime | None = None


@dataclass(frozen=True)
class FeedFolder:
    """Only `follow` makes the folder, so that a fetch under way cannot bring back an erased patient."""

    path: Path

    @property
    def patient(self) -> str:
        return unquote(self.path.name)

    @property
    def address_file(self) -> Path:
        return self.path / "address.json"

    @property
    def documents_file(self) -> Path:
        return self.path / "documents.db"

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

    def replace(
        self, collection: Collection, since: Position, until: Position | None, documents: Sequence[Document]
    ) -> Literal["within", "before"] | None:
        """Make a span of the copy equal to these documents. Says where the copy changed, if it did."""
        documents = [each for each in documents if until is None or each.position < until]  # type: ignore[operator]
        with self._opened() as database, transaction(database):
            query = """SELECT id, position, is_switch, json FROM documents
                WHERE collection = ?1 AND position >= ?2 AND (?3 ISNULL OR position < ?3)"""
            gone = {row[0]: Document(*row) for row in database.execute(query, (collection, since, until))}
            new = [each for each in documents if gone.pop(each.id, None) != each]
            # An edit may have moved a document here from an earlier time.
            query = "SELECT 1 FROM documents WHERE collection = ? AND id = ? AND position < ?"
            has_moved = any(database.execute(query, (collection, each.id, since)).fetchone() for each in new)
            database.executemany(
                "DELETE FROM documents WHERE collection = ? AND id = ?", ((collection, key) for key in gone)
            )
            database.executemany("REPLACE INTO documents VALUES (?, ?, ?, ?, ?)", ((collection, *each) for each in new))
        return "before" if has_moved else "within" if new or gone else None

    def as_json(self, collection: Collection, since: Position | None = None) -> bytes | None:
        """As a file of that collection would be. A part also has the last profile switches before it."""
        with self._opened() as database:
            query = "SELECT json FROM documents WHERE collection = ? AND position >= ? ORDER BY position DESC, id"
            rows = database.execute(query, (collection, 0 if since is None else since)).fetchall()
            if since is not None and collection == "treatments":
                query = "SELECT json FROM documents WHERE is_switch AND position < ? ORDER BY position DESC LIMIT ?"
                rows += database.execute(query, (since, EARLIER_SWITCHES)).fetchall()
        return f"[{','.join(text for (text,) in rows)}]".encode() if rows else None

    def _opened(self) -> AbstractContextManager[sqlite3.Connection]:
        return open_database(self.documents_file, FORMAT)
