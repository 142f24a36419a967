"""Which files a folder holds, and whose they are."""

import re
from collections.abc import Iterator
from pathlib import Path

from glucofed.errors import GlucofedError
from glucofed.records.readers import FORMATS

MAX_FOLDER_DEPTH = 8
NOT_DATA = re.compile(
    r"[.~].*|__MACOSX|Thumbs\.db|desktop\.ini|(README|LICEN[CS]E|COPYING|CITATION|NOTICE|CHANGELOG)([-_. ].*)?|.*\.md",
    re.IGNORECASE,
)


def data_files(path: Path, depth: int = 0) -> Iterator[Path]:
    """The file itself, or the files under a folder apart from hidden ones and paperwork."""
    if depth == 0 and not path.exists():
        raise GlucofedError(f"{path}: no such file or folder.")
    if not path.is_dir():
        yield path
        return
    if depth > MAX_FOLDER_DEPTH:
        raise GlucofedError(f"{path}: folders nest deeper than the limit of {MAX_FOLDER_DEPTH}.")
    for entry in _entries(path):
        yield from data_files(entry, depth + 1)


def published_patient(file: Path) -> str | None:
    """The patient that a file's name gives in a published cohort's layout."""
    matches = (known.file_name.fullmatch(file.name) for known in FORMATS if known.file_name)
    return next((match["patient"] for match in matches if match), None)


def own_name(path: Path) -> str:
    """The patient that a file or folder stands for, when no column names one."""
    return path.resolve().name if path.is_dir() else published_patient(path) or path.stem


def cohort_layout(root: Path) -> dict[str, list[Path]]:
    """Each patient's files and folders: by published name where there is one, else one entry for each patient."""
    layout: dict[str, list[Path]] = {}
    for entry in _entries(root) if root.is_dir() else data_files(root):
        try:
            named = [(patient, file) for file in data_files(entry) if (patient := published_patient(file))]
        except GlucofedError:
            named = []  # Reading the entry will give the same error, under its patient's name.
        for patient, path in named or [(own_name(entry), entry)]:
            layout.setdefault(patient, []).append(path)
    return layout


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(entry for entry in folder.iterdir() if not NOT_DATA.fullmatch(entry.name))
    except OSError as error:
        raise GlucofedError(f"{folder}: {error.strerror}.") from None
