"""Writing files and folders so that a crash never leaves half of one."""

import errno
import fcntl
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from urllib.parse import quote

from glucofed.errors import GlucofedError

DRAFT_PREFIX = ".draft-"
# `locked` retries for this long, because `is_locked` briefly takes the lock in order to test it.
LOCK_WAIT_S = 0.5
# About what the largest batch of readings needs.
ROOM_BYTES = 2**19

PathLike = str | os.PathLike[str]
_waits_for_disk: ContextVar[bool] = ContextVar("waits_for_disk", default=True)


def absolute(path: PathLike) -> Path:
    return Path(path).expanduser().absolute()


@contextmanager
def atomic(target: Path) -> Iterator[Path]:
    """Yield a path at which to write a file, or a new folder. It becomes `target` if the block succeeds."""
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(DRAFT_PREFIX + secrets.token_hex(6))
    try:
        yield draft
        if _waits_for_disk.get():
            flush(draft)
        draft.replace(target)
        if _waits_for_disk.get():
            _flush(target.parent)
    except OSError as error:
        # A full disk names no file, and the name of the draft would mean nothing to the user.
        if error.errno and (error.filename is None or DRAFT_PREFIX in str(error.filename)):
            error.filename = str(target)
        raise
    finally:
        remove(draft)


@contextmanager
def without_flushing() -> Iterator[None]:
    """For files that need not outlast a power cut. They are still replaced whole."""
    token = _waits_for_disk.set(False)
    try:
        yield
    finally:
        _waits_for_disk.reset(token)


def write_bytes(target: Path, data: bytes, *, private: bool = False) -> None:
    """A private file is readable by its owner alone, from the moment that it exists."""
    with atomic(target) as draft:
        draft.touch(mode=0o600 if private else 0o666)
        draft.write_bytes(data)


def write_text(target: Path, text: str, *, private: bool = False) -> None:
    write_bytes(target, text.encode(errors="backslashreplace"), private=private)


def make_private_folder(folder: Path) -> None:
    """A folder that already holds something keeps its permissions."""
    folder.mkdir(parents=True, exist_ok=True)
    if not is_occupied(folder) and folder.stat().st_uid == os.getuid():
        folder.chmod(0o700)


def has_room(folder: Path) -> bool:
    """It is tried, since the count of free blocks knows nothing of quotas."""
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            return probe.write(bytes(ROOM_BYTES)) == ROOM_BYTES
    except OSError as error:
        return error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def is_occupied(path: Path) -> bool:
    """Whether writing a folder at `path` would displace something."""
    return path.exists() and (not path.is_dir() or any(path.iterdir()))


def check_new_file(out: Path, overwrite: bool) -> None:
    if out.is_dir() or (out.exists() and not overwrite):
        remedy = "." if out.is_dir() else ", or give --overwrite."
        raise GlucofedError(f"{out} exists. Choose a new file name{remedy}")


def safe_name(text: str) -> str:
    """Encode `text` as a unique file name that cannot lead out of its folder."""
    name = quote(text, safe=" ", errors="surrogateescape")
    return f"%2E{name[1:]}" if name.startswith(".") else name


@contextmanager
def locked(path: Path, when_busy: str, wait_s: float = LOCK_WAIT_S) -> Iterator[None]:
    """Lock a file or folder against other processes. The lock is freed even if this process is killed."""
    handle = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR | os.O_CREAT, 0o600)
    try:
        deadline = time.monotonic() + wait_s
        while not _try_lock(handle, fcntl.LOCK_EX):
            if time.monotonic() > deadline:
                raise GlucofedError(when_busy)
            time.sleep(0.02)
        yield
    finally:
        os.close(handle)


def is_locked(file: Path) -> bool:
    if not file.exists():
        return False
    with file.open("rb") as stream:
        return not _try_lock(stream.fileno(), fcntl.LOCK_SH)


def _try_lock(handle: int, kind: int) -> bool:
    try:
        fcntl.flock(handle, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass  # Some network file systems cannot lock a folder.
    return True


def flush(path: Path) -> None:
    """Wait until a file, or a folder with all that is in it, is on disk."""
    for each in (*path.rglob("*"), path):
        _flush(each)


def _flush(path: Path) -> None:
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError:
        # Some network file systems cannot flush a folder.
        if not path.is_dir():
            raise
    finally:
        os.close(handle)
