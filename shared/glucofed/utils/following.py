"""Files that another process may change at any time."""

from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

Content = TypeVar("Content")
FileVersion = tuple[int, ...] | None


def file_version(path: Path) -> FileVersion:
    """It differs after any change. It has ctime, because a copy can preserve the modification time."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_ctime_ns, status.st_mtime_ns, status.st_size


class FollowedFile(Generic[Content]):
    """`read` is called again whenever a file has changed, appeared or gone. Until then, the same object is given."""

    def __init__(self, read: Callable[[], Content], *files: Path) -> None:
        self._read, self._files = read, files
        self._held: tuple[list[FileVersion], Content] | None = None

    def content(self) -> Content:
        versions, held = [file_version(file) for file in self._files], self._held
        if held is None or held[0] != versions:
            held = self._held = versions, self._read()
        return held[1]
