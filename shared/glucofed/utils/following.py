"""Files that another process may change at any time."""

from collections.abc import Callable
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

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


class FollowedFile(Generic[Content]):
    """`read` is called again whenever a file has changed, appeared or gone. Until then, the same object is given."""

    def __init__(self, read: Callable[[], Content], *files: Path) -> None:
        self._read, self._files = read, files
        self._held: tuple[list[FileVersion | None], Content] | None = None

    def content(self) -> Content:
        versions, held = [file_version(file) for file in self._files], self._held
        if held is None or held[0] != versions:
            held = self._held = versions, self._read()
        return held[1]
