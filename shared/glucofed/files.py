"""Writing files and folders so that a crash never leaves half of one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote


@contextmanager
def atomic(target: Path) -> Iterator[Path]:
    """Yield a path at which to write a file or folder; it takes the place of `target` if the block succeeds."""
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".draft-{secrets.token_hex(6)}")
    try:
        yield draft
        _flush(draft)
        replace(draft, target)
    finally:
        remove(draft)


def write_text(target: Path, text: str) -> None:
    with atomic(target) as draft:
        draft.write_text(text, encoding="utf-8")


def replace(source: Path, target: Path) -> None:
    """Move a file or folder onto `target`. An old folder is deleted only once the new one stands."""
    if not (source.is_dir() and target.is_dir()):
        source.replace(target)
        return
    retired = target.rename(target.with_name(f".retired-{secrets.token_hex(6)}"))
    try:
        source.rename(target)
    except BaseException:
        retired.rename(target)
        raise
    remove(retired)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def is_occupied(path: Path) -> bool:
    """Whether writing a folder at `path` would displace something."""
    return path.exists() and (not path.is_dir() or any(path.iterdir()))


def safe_name(text: str) -> str:
    """A file name that stands for `text` alone and cannot lead out of its folder."""
    name = quote(text, safe=" ", errors="surrogateescape")
    return f"%2E{name[1:]}" if name.startswith(".") else name


def _flush(path: Path) -> None:
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
