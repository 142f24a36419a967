"""A backup is a zip of a folder's state, with a manifest. A restore never deletes the folder that it replaces."""

import os
import shutil
import sqlite3
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime

from glucofed.config.settings import Settings
from glucofed.deployment.audit import AuditEntry, AuditLog
from glucofed.errors import GlucofedError
from glucofed.utils.database import BUSY_WAIT_S, naming_errors
from glucofed.utils.files import (
    DRAFT_PREFIX,
    atomic,
    check_new_file,
    close_contents,
    flush,
    is_locked,
    make_private_folder,
)

MANIFEST = "backup.json"
# A copy of a database takes these in.
SQLITE_FILES = ("*.db-wal", "*.db-shm", "*.db-journal")
MAX_FILES = 1_000_000

FolderKind = Literal["site", "coordinator"]
# Files by which a folder is known, even a damaged one. No service starts without the first two, if it had them.
MARKS: dict[FolderKind, tuple[str, ...]] = {
    "site": ("site.json", "readings.db", "site.key", "token", "access.db"),
    "coordinator": ("state.db", "ca.key", "server.pem"),
}
Confirm = Callable[[list[str]], bool]


class Backup(Settings):
    format: Literal[1] = 1
    kind: FolderKind
    created: AwareDatetime
    # Where the folder was, since a coordinator's database names its runs by their full paths.
    folder: Path


@dataclass
class Restoration:
    backup: Backup
    # The unpacked backup, which may be changed until the block ends.
    draft: Path
    # The folder that may hold what has happened since.
    later: Path
    # What may have happened since the backup and cannot be known, in sentences.
    lost: list[str] = field(default_factory=list)
    # Where the folder that stood in the way now is.
    set_aside: Path | None = None

    def take_later_log(self, *at_risk: str) -> list[AuditEntry] | None:
        """Returns what the later audit log adds to the backup's, or None unless it is intact and goes on from that.

        Every backup is in the log. So this proves that the later folder is of this backup, and is no older copy.
        `at_risk` is added to what is lost, unless the log covers all that has happened since.
        """
        with suppress(GlucofedError, OSError):
            if AuditLog(self.later).file.exists():
                own, later = list(AuditLog(self.draft).entries()), list(AuditLog(self.later).entries())
                if later[: len(own)] == own:
                    AuditLog(self.later).copy_to(self.draft)
                    added = later[len(own) :]
                    # An earlier restore, or an accepted loss, may have lost what the later folder would otherwise know.
                    if any(each.get("is_later_state_lost") for each in added):
                        self.lost += at_risk
                    return added
        self.lost.append(f"{self.later} has no intact audit log that goes on from the backup's. --later names another.")
        self.lost += at_risk
        return None

    def take(self, *names: str) -> None:
        """Put the later folder's files in place of the backup's, where it has them."""
        for name in names:
            if (file := self.later / name).exists():
                (self.draft / name).parent.mkdir(parents=True, exist_ok=True)
                _copy_file(file, self.draft / name)

    def summary(self) -> dict[str, object]:
        aside = self.set_aside and str(self.set_aside)
        return {"created": self.backup.created.isoformat(), "lost": self.lost, "set_aside": aside}


@contextmanager
def backing_up(kind: FolderKind, folder: Path, out: Path, overwrite: bool) -> Iterator[Path]:
    """Yields a private folder to fill with `copy_state`. It then becomes the file `out`."""
    check_new_file(out, overwrite)
    if out.resolve().is_relative_to(folder.resolve()):
        raise GlucofedError(f"{out} lies inside the folder that it is to back up. Choose another place.")
    with atomic(out) as draft, tempfile.TemporaryDirectory(prefix=DRAFT_PREFIX, dir=draft.parent) as staging:
        yield (state := Path(staging, "state"))
        Backup(kind=kind, created=datetime.now(UTC), folder=folder).write_json(state / MANIFEST)
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
            for file in sorted(path for path in state.rglob("*") if path.is_file()):
                archive.write(file, file.relative_to(state))


def copy_state(folder: Path, target: Path, names: Sequence[str], left_out: Sequence[str] = ()) -> None:
    """Copy the named files and folders that exist. The audit log goes first, so they have all that it says."""
    target.mkdir(parents=True)
    AuditLog(folder).copy_to(target)

    def passed_over(parent: str, entries: list[str]) -> list[str]:
        paths = (Path(parent, entry) for entry in entries)
        return [
            path.name
            for path in paths
            if path.name.startswith(".")
            or path.name in left_out
            or (path.is_file() and any(map(path.match, SQLITE_FILES)))
        ]

    for name in names:
        if (source := folder / name).is_dir():
            shutil.copytree(source, target / name, ignore=passed_over, copy_function=_copy_file)
        elif source.exists():
            _copy_file(source, target / name)


@contextmanager
def restoring(
    kind: FolderKind, file: Path, folder: Path, later: Path | None, confirm: Confirm | None
) -> Iterator[Restoration]:
    """The block brings the draft up to date, and says what is lost. Nothing else changes before that is confirmed."""
    is_replacing = folder.exists() and (not folder.is_dir() or any(_is_content(each) for each in folder.iterdir()))
    if is_replacing and not any((folder / name).exists() for name in MARKS[kind]):
        raise GlucofedError(f"{folder} is not empty, and is not a {kind}'s folder. Choose another --dir.")
    if later is not None and not later.is_dir():
        raise GlucofedError(f"{later}: no such folder.")
    if any(map(is_locked, folder.glob("*.lock"))):
        raise GlucofedError(f"{folder} is in use. Stop its services first.")
    if not is_replacing:
        make_private_folder(folder)
    # An empty folder may be a mounted volume, which cannot be renamed.
    with tempfile.TemporaryDirectory(prefix=DRAFT_PREFIX, dir=folder.parent if is_replacing else folder) as draft:
        backup = _unpack(kind, file, Path(draft))
        restoration = Restoration(backup, Path(draft), later or (folder if is_replacing else backup.folder))
        yield restoration
        if restoration.lost and not (confirm and confirm(restoration.lost)):
            raise GlucofedError(" ".join(["Nothing was restored, since that was not confirmed.", *restoration.lost]))
        AuditLog(restoration.draft).record(
            "restored", backup=restoration.backup.created.isoformat(), is_later_state_lost=bool(restoration.lost)
        )
        close_contents(restoration.draft)
        flush(restoration.draft)
        if is_replacing:
            restoration.set_aside = _set_aside(folder)
            make_private_folder(folder)
        # Until its mark is there, no command takes the folder for a whole one.
        for entry in sorted(restoration.draft.iterdir(), key=lambda each: each.name in MARKS[kind][:2]):
            entry.rename(folder / entry.name)


def _is_content(entry: Path) -> bool:
    return entry.name != "lost+found" and not entry.name.startswith(DRAFT_PREFIX)


def _set_aside(folder: Path) -> Path:
    try:
        return folder.rename(folder.with_name(f"{folder.name}.replaced-{datetime.now(UTC):%Y%m%d-%H%M%S}"))
    except OSError as error:
        raise GlucofedError(
            f"Cannot rename {folder}: {error.strerror}. Restore to a new --dir, with --later {folder}."
        ) from None


def _unpack(kind: FolderKind, file: Path, target: Path) -> Backup:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if len(members) > MAX_FILES or sum(each.file_size for each in members) > shutil.disk_usage(target).free:
                raise GlucofedError(f"{file} does not fit on this disk, or has over {MAX_FILES:,} files.")
            backup = Backup.read_json(Path(archive.extract(MANIFEST, target)))
            if backup.kind != kind:
                raise GlucofedError(f"{file} is the backup of a {backup.kind}. Use `glucofed {backup.kind} restore`.")
            for member in members:
                archive.extract(member, target)
    except (zipfile.BadZipFile, KeyError, EOFError, zlib.error, NotImplementedError, RuntimeError):
        raise GlucofedError(f"{file} is damaged, or is not a backup that glucofed made.") from None
    (target / MANIFEST).unlink()
    return backup


def _copy_file(source: str | Path, target: str | Path) -> None:
    """SQLite copies a database as it stood at one moment, and without its deleted rows."""
    if (source := Path(source)).suffix != ".db":
        shutil.copy(source, target)
        return
    Path(target).unlink(missing_ok=True)
    address = f"{source.absolute().as_uri()}?mode=rw"
    with naming_errors(source), closing(sqlite3.connect(address, BUSY_WAIT_S, uri=True)) as database:
        database.execute("VACUUM INTO ?", (os.fspath(target),))
        (mode,) = database.execute("PRAGMA journal_mode").fetchone()
        Path(target).chmod(0o600)
        with closing(sqlite3.connect(target)) as copy:
            copy.execute(f"PRAGMA journal_mode = {mode}")
