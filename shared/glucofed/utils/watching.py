"""Files that another process may change at any time."""

from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from glucofed.errors import GlucofedError
from glucofed.utils.progress import LOGGER

Content = TypeVar("Content")


class FileVersion(NamedTuple):
    """It differs after any change. It has ctime, because a copy can preserve the modification time."""

    inode: int
    ctime_ns: int
    mtime_ns: int
    size_bytes: int


def file_version(path: Path) -> FileVersion | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return FileVersion(status.st_ino, status.st_ctime_ns, status.st_mtime_ns, status.st_size)


class WatchedFiles(Generic[Content]):
    """`read` is called again whenever a file has changed, appeared or gone. Until then, the same object is given."""

    def __init__(self, read: Callable[[], Content], *paths: Path) -> None:
        """A folder stands for every file in it."""
        self._read, self._paths = read, paths
        self._held: tuple[dict[Path, FileVersion | None], Content] | None = None

    def content(self) -> Content:
        held = self._held
        if held is None or any(file_version(path) != version for path, version in held[0].items()):
            paths = chain(self._paths, *(path.glob("*") for path in self._paths))
            held = self._held = {path: file_version(path) for path in paths}, self._read()
        return held[1]


def or_last_good(read: Callable[[], Content], consequence: str) -> Callable[[], Content | None]:
    """While `read` fails, it warns and gives what was read last, if anything."""
    content = None

    def read_or_keep() -> Content | None:
        nonlocal content
        try:
            content = read()
        except GlucofedError as error:
            LOGGER.warning("%s %s", error, consequence)
        return content

    return read_or_keep
