"""The audit log: a JSON entry on each line, which holds the hash of the entry before it.

A second file has the number and hash of the last entry, so that a truncated log is detected too.
"""

import fcntl
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

from glucofed.errors import GlucofedError
from glucofed.utils.files import open_file, write_text

FORMAT = 1
MAX_ENTRY_BYTES = 2**18
AuditEntry = dict[str, Any]
# An entry's number and hash.
EntryHash = tuple[int, str]
START: EntryHash = (0, "")


class BrokenAuditError(GlucofedError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"The audit log is not as it was written: {cause}.")


class AuditLog:
    def __init__(self, folder: Path) -> None:
        self.file, self._head_file = folder / "audit.jsonl", folder / "audit.head"

    def record(self, event: str, **details: Any) -> None:
        """Returns once the entry is on disk. Several processes may call this at once."""
        with self._opened(fcntl.LOCK_EX) as stream:
            # If the log was truncated, numbering continues from the head file, so that the gap stays detectable.
            number, previous = max(self._head() or START, _last_link(stream), key=lambda link: link[0])
            time = datetime.now(UTC).isoformat(timespec="milliseconds")
            entry = {"format": FORMAT, "number": number + 1, "time": time, "event": event, **details}
            line, entry_hash = _hashed_line(entry | {"previous": previous})
            stream.write(line)
            stream.flush()
            os.fsync(stream.fileno())
            write_text(self._head_file, json.dumps({"format": FORMAT, "number": number + 1, "hash": entry_hash}))

    def entries(self) -> Iterator[AuditEntry]:
        """Yield the verified entries, and raise `BrokenAuditError` at the first one that fails."""
        with self._opened(fcntl.LOCK_SH) as stream:
            head, lines = self._head(), stream.readlines()
        link = START
        # An unfinished last line is ignored: it comes from a crash, before the action that it was to record.
        for line in (line for line in lines if line.endswith(b"\n")):
            entry = _verified_entry(line)
            if entry is None or (entry.get("number"), entry.get("previous")) != (link[0] + 1, link[1]):
                raise BrokenAuditError(f"entry {link[0] + 1} was changed, moved or removed")
            link = entry["number"], entry["hash"]
            if head and head[0] == link[0] and head != link:
                raise BrokenAuditError(f"entry {link[0]} is not the one that was written")
            yield entry
        if head is None:
            raise BrokenAuditError(f"{self._head_file.name}, which names the last entry, is missing or damaged")
        if head[0] > link[0]:
            raise BrokenAuditError(f"it ends at entry {link[0]}, and {head[0]} were written")

    def copy_to(self, folder: Path) -> None:
        """Both files as they stood at one moment."""
        with self._opened(fcntl.LOCK_SH):
            for file in filter(Path.exists, (self.file, self._head_file)):
                shutil.copy(file, folder)

    def _head(self) -> EntryHash | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            head = json.loads(self._head_file.read_bytes())
            return int(head["number"]), str(head["hash"])
        return None

    @contextmanager
    def _opened(self, lock: int) -> Iterator[IO[bytes]]:
        mode = "ab+" if lock == fcntl.LOCK_EX or not self.file.exists() else "rb"
        with open_file(self.file, mode) as stream:
            fcntl.flock(stream, lock)
            yield stream


def _hashed_line(entry: AuditEntry) -> tuple[bytes, str]:
    entry_hash = hashlib.sha256(json.dumps(entry).encode()).hexdigest()
    return json.dumps(entry | {"hash": entry_hash}).encode() + b"\n", entry_hash


def _verified_entry(line: bytes) -> AuditEntry | None:
    with suppress(ValueError, AttributeError):
        entry = json.loads(line)
        if _hashed_line({key: value for key, value in entry.items() if key != "hash"})[0] == line:
            return entry
    return None


def _last_link(stream: IO[bytes]) -> EntryHash:
    """Return the last entry's number and hash, and drop any unfinished line that a crash left."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(max(size - 2 * MAX_ENTRY_BYTES, 0))
    whole, _, unfinished = stream.read().rpartition(b"\n")
    if unfinished:
        stream.truncate(size - len(unfinished))
    entry = _verified_entry(whole.rpartition(b"\n")[2] + b"\n")
    return START if entry is None else (entry["number"], entry["hash"])
