"""A small file that another process may change at any time."""

from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

Content = TypeVar("Content")


class FollowedFile(Generic[Content]):
    """`read` is called again whenever the file has changed, appeared or gone. Until then, the same object is given."""

    def __init__(self, file: Path, read: Callable[[], Content]) -> None:
        self._file, self._read = file, read
        self._held: tuple[object, Content] | None = None

    def content(self) -> Content:
        try:
            status = self._file.stat()
            version: object = status.st_ino, status.st_ctime_ns, status.st_size
        except FileNotFoundError:
            version = None
        if (held := self._held) is None or held[0] != version:
            held = self._held = version, self._read()
        return held[1]
