"""The coordinator's SQLite state: its address, invitations, sites and runs. It holds no secret and no patient data."""

import hashlib
import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import astuple, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from glucofed.deployment.enrolment import Denial, DeniedError
from glucofed.deployment.releases import Release
from glucofed.errors import GlucofedError, suggest
from glucofed.utils.database import new_database, open_database, transaction

FORMAT = 2
SCHEMA = """
CREATE TABLE address (hosts TEXT NOT NULL, port INTEGER NOT NULL);
CREATE TABLE invitations (token_sha256 TEXT PRIMARY KEY, site TEXT NOT NULL, expires TEXT NOT NULL, used_by BLOB);
CREATE TABLE sites (
    public_key BLOB PRIMARY KEY, name TEXT NOT NULL, joined TEXT NOT NULL, revoked TEXT, last_seen TEXT, model_of TEXT,
    version TEXT, protocol INTEGER
);
CREATE UNIQUE INDEX one_key_for_a_site ON sites (name) WHERE revoked IS NULL;
CREATE TABLE runs (
    id TEXT PRIMARY KEY, started TEXT NOT NULL, folder TEXT NOT NULL, status TEXT NOT NULL,
    overrides TEXT NOT NULL, settings TEXT NOT NULL
);
"""
MIGRATIONS = {1: ("ALTER TABLE sites ADD COLUMN version TEXT", "ALTER TABLE sites ADD COLUMN protocol INTEGER")}
RunStatus = Literal["running", "finished", "failed", "interrupted"]


@dataclass(frozen=True)
class SiteRecord:
    public_key: bytes
    name: str
    joined: str
    revoked: str | None
    last_seen: str | None
    # The run whose model the site was last given.
    model_of: str | None
    # What the site said of itself when it was last seen.
    version: str | None
    protocol: int | None


@dataclass(frozen=True)
class RunRecord:
    id: str
    started: str
    folder: str
    status: RunStatus
    overrides: list[str]
    settings: dict[str, Any]


def timestamp(time: datetime | None = None) -> str:
    """Timestamps are in UTC and have a fixed length, so that they sort correctly as text."""
    return (time or datetime.now(UTC)).astimezone(UTC).isoformat(timespec="seconds")


@dataclass(frozen=True)
class StateDatabase:
    file: Path

    def create(self, hosts: Sequence[str], port: int) -> None:
        with new_database(self.file, FORMAT, SCHEMA) as database:
            database.execute("INSERT INTO address VALUES (?, ?)", (json.dumps(hosts), port))

    def address(self) -> tuple[list[str], int]:
        """The names in the certificate, of which invitations give the first, and the port."""
        ((hosts, port),) = self._rows("SELECT hosts, port FROM address")
        return json.loads(hosts), port

    def set_hosts(self, hosts: Sequence[str]) -> None:
        self._rows("UPDATE address SET hosts = ?", json.dumps(hosts))

    def invite(self, site: str, token: str, expires: datetime) -> None:
        """The new invitation replaces any unused one for the same site."""
        with self._transaction() as database:
            if database.execute("SELECT 1 FROM sites WHERE name = ? AND revoked IS NULL", (site,)).fetchone():
                raise GlucofedError(f"The site '{site}' has joined. To give it a new key, revoke it first.")
            database.execute("DELETE FROM invitations WHERE site = ? AND used_by IS NULL", (site,))
            database.execute("INSERT INTO invitations VALUES (?, ?, ?, NULL)", (_hash(token), site, timestamp(expires)))

    def open_invitations(self) -> dict[str, str]:
        """When each site's invitation expires, or expired."""
        return dict(self._rows("SELECT site, expires FROM invitations WHERE used_by IS NULL"))

    def enrol(self, token: str, public_key: bytes) -> str:
        """Return the site's name. The same key may use an invitation again, in case the first answer was lost."""
        with self._transaction() as database:
            query = "SELECT site, expires, used_by FROM invitations WHERE token_sha256 = ?"
            if not (invitation := database.execute(query, (_hash(token),)).fetchone()):
                raise DeniedError(Denial.UNKNOWN_INVITATION)
            site, expires, used_by = invitation
            if used_by == public_key:
                return site
            if used_by is not None:
                raise DeniedError(Denial.USED_INVITATION, site)
            if expires <= timestamp():
                raise DeniedError(Denial.EXPIRED_INVITATION, site)
            if database.execute("SELECT 1 FROM sites WHERE public_key = ?", (public_key,)).fetchone():
                raise DeniedError(Denial.USED_KEY, site)
            database.execute("UPDATE invitations SET used_by = ? WHERE token_sha256 = ?", (public_key, _hash(token)))
            database.execute(
                "INSERT INTO sites (public_key, name, joined) VALUES (?, ?, ?)", (public_key, site, timestamp())
            )
            return site

    def revoke(self, site: str) -> None:
        """Revoke the site's key, or delete its unused invitation."""
        known = {*(record.name for record in self.sites()), *self.open_invitations()}
        if site not in known:
            raise GlucofedError(f"There is no site '{site}'. {suggest(site, known) if known else ''}".strip())
        with self._transaction() as database:
            database.execute("DELETE FROM invitations WHERE site = ? AND used_by IS NULL", (site,))
            database.execute("UPDATE sites SET revoked = ? WHERE name = ? AND revoked IS NULL", (timestamp(), site))

    def take_members(self, other: "StateDatabase") -> None:
        """Make the sites and invitations those of another database."""
        rows = {table: other._rows(f"SELECT * FROM {table} ORDER BY rowid") for table in ("sites", "invitations")}
        with self._transaction() as database:
            for table, own in rows.items():
                database.execute(f"DELETE FROM {table}")
                for row in own:
                    database.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)

    def sites(self) -> list[SiteRecord]:
        """A site that joined again after a revocation has a record for each key, the latest last."""
        return [SiteRecord(*row) for row in self._rows("SELECT * FROM sites ORDER BY name, rowid")]

    def enrolled_sites(self) -> dict[bytes, str]:
        return {site.public_key: site.name for site in self.sites() if site.revoked is None}

    def incompatible_sites(self) -> dict[str, str]:
        """Why an enrolled site cannot federate, if it is connected. One that is not may have been upgraded."""
        enrolled = (site for site in self.sites() if site.revoked is None)
        causes = {site.name: Release(site.version, site.protocol).mismatch(site.name) for site in enrolled}
        return {name: cause for name, cause in causes.items() if cause}

    def site_of(self, public_key: bytes) -> str:
        if not (rows := self._rows("SELECT name, revoked FROM sites WHERE public_key = ?", public_key)):
            raise DeniedError(Denial.UNKNOWN_SITE)
        name, revoked = rows[0]
        if revoked:
            raise DeniedError(Denial.REVOKED, name)
        return name

    def note_seen(self, public_key: bytes, release: Release) -> None:
        query = "UPDATE sites SET last_seen = ?, version = ?, protocol = ? WHERE public_key = ?"
        self._rows(query, timestamp(), release.version, release.protocol, public_key)

    def note_delivered(self, site: str, run: str) -> None:
        self._rows("UPDATE sites SET model_of = ? WHERE name = ? AND revoked IS NULL", run, site)

    def runs(self) -> list[RunRecord]:
        """The one that was last started or resumed comes last."""
        rows = self._rows("SELECT * FROM runs ORDER BY rowid")
        return [RunRecord(*row[:4], json.loads(row[4]), json.loads(row[5])) for row in rows]  # type: ignore[call-arg]

    def sites_without(self, run: str) -> list[str]:
        """The enrolled sites that have been given neither this run's model, nor one that was made after it."""
        ids = [each.id for each in self.runs()]
        since = ids[ids.index(run) :]
        return [site.name for site in self.sites() if not site.revoked and site.model_of not in since]

    def save_run(self, run: RunRecord) -> None:
        row = (*astuple(run)[:4], json.dumps(run.overrides), json.dumps(run.settings))
        self._rows("INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?)", *row)

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._opened() as database:
            return database.execute(query, values).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._opened() as database, transaction(database):
            yield database

    def _opened(self) -> AbstractContextManager[sqlite3.Connection]:
        if not self.file.is_file():
            raise GlucofedError(
                f"{self.file.parent} is not a coordinator's folder. Run `glucofed coordinator init`, or give --dir."
            )
        return open_database(self.file, FORMAT, MIGRATIONS)


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()
