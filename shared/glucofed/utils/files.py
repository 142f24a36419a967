"""Writing files and folders so that only their owner can read them, and a crash never leaves half of one."""

import errno
import fcntl
import os
import secrets
import shutil
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO
from urllib.parse import quote

from glucofed.errors import GlucofedError

DRAFT_PREFIX = ".draft-"
FILE_MODE, FOLDER_MODE = 0o600, 0o700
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
    """Yield an empty file to write to. It becomes `target` if the block succeeds."""
    with _replacing(target) as draft:
        draft.touch(FILE_MODE, exist_ok=False)
        yield draft


@contextmanager
def atomic_folder(target: Path) -> Iterator[Path]:
    """Yield an empty folder to fill. It becomes `target` if the block succeeds."""
    with _replacing(target) as draft:
        draft.mkdir(FOLDER_MODE)
        yield draft
        if target.is_dir():  # An empty folder that the user made stays as they set it.
            shutil.copymode(target, draft)


@contextmanager
def _replacing(target: Path) -> Iterator[Path]:
    target = target.resolve()
    make_folder(target.parent)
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


def write_bytes(target: Path, data: bytes) -> None:
    with atomic(target) as draft:
        draft.write_bytes(data)


def write_text(target: Path, text: str) -> None:
    write_bytes(target, text.encode(errors="backslashreplace"))


def open_file(file: Path, mode: str) -> IO[bytes]:
    """For a binary file that is written in place, such as a log."""
    return open(file, mode, opener=lambda path, flags: os.open(path, flags, FILE_MODE))


def make_folder(folder: Path) -> None:
    """Those of the folder and its parents that exist keep their permissions."""
    try:
        folder.mkdir(FOLDER_MODE, exist_ok=True)
    except FileNotFoundError:
        # `parents=True` would leave the parents' permissions to the umask.
        if folder.parent == folder:
            raise
        make_folder(folder.parent)
        folder.mkdir(FOLDER_MODE, exist_ok=True)


def make_private_folder(folder: Path) -> None:
    """The folder of a new site or coordinator. One that already holds something keeps its permissions."""
    make_folder(folder)
    if not is_occupied(folder):
        close_to_others(folder)


def close_to_others(path: Path) -> None:
    """A folder that belongs to another user, or to all of them as /tmp does, is left as it is."""
    found = path.stat()
    if found.st_mode & 0o077 and found.st_uid == os.getuid() and not found.st_mode & stat.S_ISVTX:
        path.chmod(stat.S_IMODE(found.st_mode) & ~0o077)


def close_contents(folder: Path) -> None:
    """For what a library wrote into a private folder, with permissions of its own choice."""
    for path in folder.rglob("*"):
        if not path.is_symlink():
            close_to_others(path)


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
    handle = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR | os.O_CREAT, FILE_MODE)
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
