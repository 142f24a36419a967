"""Which files a folder or a zip holds, and whose they are."""

import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path, PurePath

import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.readers import FORMATS
from glucofed.records.signs import ONE_PATIENT_FILE
from glucofed.records.tables.archive import GZIP_START, MAX_FILE_BYTES, ZIP_START, check_unzipped, open_zip, unzipping
from glucofed.records.tables.frame import frame_source
from glucofed.records.tables.source import Source, UnrecognisedFileError
from glucofed.records.tables.unpacking import unpack
from glucofed.utils.files import PathLike
from glucofed.utils.watching import FileVersion, file_version

# Where records come from: a file, a folder, a zip or a DataFrame.
Data = PathLike | pd.DataFrame
FRAME_NAME, FRAME_PATIENT = "DataFrame", "patient"
MAX_FOLDER_DEPTH = 8
NOT_DATA = re.compile(
    r"[.~].*|__MACOSX|Thumbs\.db|desktop\.ini|(README|LICEN[CS]E|COPYING|CITATION|NOTICE|CHANGELOG)([-_. ].*)?|.*\.md"
    # The rest of an Apple Health export.
    r"|export_cda\.xml|workout-routes|electrocardiograms|clinical-records",
    re.IGNORECASE,
)
# Windows adds the ending unseen.
VOUCHING = re.compile(rf"{ONE_PATIENT_FILE}(?:\.txt)?", re.IGNORECASE)
# Office documents are zips too, but not folders of exports.
DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype"}


@dataclass(frozen=True)
class DataFile:
    """`parts` lead to the file from the path that the user gave, and are empty if that is the file itself.

    A file or folder that cannot be listed is kept as one that fails to open, so that only its patient is left out.
    """

    name: str
    parts: tuple[str, ...]
    open: Callable[[], Source]
    # The file itself, or the zip that holds it.
    on_disk: Path
    # The outermost folder around it that the user has marked as one patient's.
    vouched_in: Path | None = None

    @property
    def published_patient(self) -> str | None:
        """The patient that the file's name gives in a published cohort's layout."""
        name = PurePath(self.name).name.removesuffix(".gz")
        matches = (known.file_name.fullmatch(name) for known in FORMATS if known.file_name)
        return next((match["patient"] for match in matches if match), None)


def data_files(data: Data) -> list[DataFile]:
    """The file itself, or the files in a folder or zip, except hidden files and documents such as a README."""
    if isinstance(data, pd.DataFrame):
        return [DataFile(FRAME_NAME, (), partial(frame_source, data, FRAME_NAME), Path(FRAME_NAME))]
    if not isinstance(data, str | os.PathLike):
        raise GlucofedError(f"Records come from a path or a pandas DataFrame, and not from a {type(data).__name__}.")
    if not (path := Path(data).expanduser()).exists():
        raise GlucofedError(f"{path}: no such file or folder.")
    return list(_walk(path, ()))


def own_name(data: Data) -> str:
    """The patient id to use for a file or folder when nothing else gives one."""
    if isinstance(data, pd.DataFrame):
        return FRAME_PATIENT
    path = Path(data).expanduser()
    return path.resolve().name if path.is_dir() else PurePath(path.name.removesuffix(".gz")).stem


def cohort_layout(data: Data) -> dict[str, list[DataFile]]:
    """Each patient's files: by published name where there is one, else by the entry of the folder that holds them."""
    files = data_files(data)
    if isinstance(data, pd.DataFrame):
        return {own_name(data): files}
    root = Path(data).expanduser()
    # Zipping a folder puts that folder inside the zip.
    if root.is_file() and len({file.parts[:1] for file in files}) == 1 and all(len(f.parts) > 1 for f in files):
        files = [replace(file, parts=file.parts[1:]) for file in files]
    entries: dict[tuple[str, ...], list[DataFile]] = {}
    for file in files:
        entries.setdefault(file.parts[:1], []).append(file)
    layout: dict[str, list[DataFile]] = {}
    for entry, own in entries.items():
        published = {name for file in own if (name := file.published_patient)}
        is_folder = len(own[0].parts) > 1 and not root.joinpath(*entry).is_file()
        default = entry[0] if is_folder else own_name(root.joinpath(*entry))
        for file in own:
            name = file.published_patient or (next(iter(published)) if len(published) == 1 else default)
            layout.setdefault(name, []).append(file)
    return layout


def _walk(path: Path, parts: tuple[str, ...]) -> Iterator[DataFile]:
    try:
        if path.is_dir():
            _check_depth(str(path), parts)
            entries = sorted(entry for entry in path.iterdir() if not NOT_DATA.fullmatch(entry.name))
            is_vouched = any(VOUCHING.fullmatch(entry.name) for entry in entries)
            for entry in entries:
                if not _leads_back(entry) and not VOUCHING.fullmatch(entry.name):
                    files = _walk(entry, (*parts, entry.name))
                    yield from (replace(file, vouched_in=path) for file in files) if is_vouched else files
            if parts and not entries:
                raise UnrecognisedFileError(f"{path}: the folder holds no data files.")
        elif _is_folder_zip(path):
            yield from _members(path, parts)
        else:
            yield DataFile(str(path), parts, partial(_read_file, path), path)
    except (GlucofedError, OSError) as error:
        failure = GlucofedError(f"{path}: {error.strerror}.") if isinstance(error, OSError) else error
        yield DataFile(str(path), parts, partial(_fail, failure), path)


def _leads_back(entry: Path) -> bool:
    return entry.is_symlink() and entry.is_dir() and entry.parent.resolve().is_relative_to(entry.resolve())


def _is_folder_zip(path: Path) -> bool:
    if not path.is_file():
        raise GlucofedError(f"{path}: not a file that can be read.")
    with path.open("rb") as stream:
        return stream.read(len(ZIP_START)) == ZIP_START and not DOCUMENT_PARTS.intersection(_zip(path).namelist())


def _members(path: Path, parts: tuple[str, ...]) -> Iterator[DataFile]:
    listed = []
    for member in sorted(_zip(path).infolist(), key=lambda member: member.filename):
        inside = tuple(part for part in re.split(r"[/\\]", member.filename) if part not in ("", ".", ".."))
        if inside and not member.is_dir() and not any(map(NOT_DATA.fullmatch, inside)):
            listed.append((member, inside))
    sizes_bytes = {member: member.file_size for member, _ in listed}
    # One XML file may be Apple Health's, which is streamed and has a limit of its own.
    if xml := [member for member in sizes_bytes if member.filename.lower().endswith(".xml")]:
        sizes_bytes[max(xml, key=sizes_bytes.__getitem__)] = 0
    check_unzipped(str(path), list(sizes_bytes.values()))
    for member, inside in listed:
        name = "/".join([str(path), *inside])
        _check_depth(name, inside[:-1])
        yield DataFile(name, (*parts, *inside), partial(_read_member, name, path, member, sizes_bytes), path)


def _check_depth(name: str, parts: Sequence[str]) -> None:
    if len(parts) > MAX_FOLDER_DEPTH:
        raise GlucofedError(f"{name}: folders nest deeper than the limit of {MAX_FOLDER_DEPTH}.")


def _zip(path: Path) -> zipfile.ZipFile:
    return _last_zip(path.absolute(), str(path), file_version(path))


@lru_cache(maxsize=1)
def _last_zip(path: Path, name: str, version: FileVersion | None) -> zipfile.ZipFile:
    """Keep only the last zip open. Its members are read in turn, so it is listed once and few handles are held."""
    return open_zip(name, path)


def _read_member(name: str, path: Path, member: zipfile.ZipInfo, sizes_bytes: dict[zipfile.ZipInfo, int]) -> Source:
    """A gzip file's true size shows only when it is read. It then counts towards the limit of its zip."""
    with unzipping(name), _zip(path).open(member) as stream:
        if is_gzip := stream.read(len(GZIP_START)) == GZIP_START:
            check_unzipped(str(path), list(sizes_bytes.values()))
            sizes_bytes[member] = MAX_FILE_BYTES
        stream.seek(0)
        source = unpack(name, stream, member.file_size)
    if is_gzip:
        sizes_bytes[member] = len(source.data)
    return source


def _read_file(path: Path) -> Source:
    try:
        with path.open("rb") as stream:
            return unpack(str(path), stream, path.stat().st_size)
    except OSError as error:
        raise GlucofedError(f"{path}: {error.strerror}.") from None


def _fail(error: GlucofedError) -> Source:
    raise error
