"""cache/: each patient's exports as they were read, so that a restart reads only those that have changed."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import glucofed.records
from glucofed.config.plugins import plugin_names
from glucofed.records.notes import FileRead, Note
from glucofed.records.options import ReadOptions
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, from_safetensors, to_safetensors
from glucofed.utils.files import make_private_folder, remove, without_flushing, write_bytes
from glucofed.utils.progress import LOGGER
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.scratch import Scratch
from glucofed_client.storage.store import timeline_arrays, timeline_of

FORMAT = 1
DETAILS, CHECKSUM = "details", "checksum"


class Entry(NamedTuple):
    """An entry of the data folder, as it was read. It names no patient, since another's file must not."""

    version: str
    patient_count: int
    # Of the columns that the options name, those that some table was found to have.
    named_titles: tuple[str, ...]


Entries = dict[str, Entry]


class ExportCache:
    """All of it follows from the exports, so a file that is outdated, damaged or of another format is just removed."""

    def __init__(self, site: SiteFolder, options: ReadOptions, scratch: Scratch) -> None:
        self._site, self._scratch, self._has_failed = site, scratch, False
        self._reading = _reading_version(options)
        # A reader from outside glucofed may change without a sign.
        self.is_used = not plugin_names("reader")

    def load(self) -> Iterator[tuple[Timeline, Entries]]:
        forgotten = self._site.forgotten.read()
        for file in sorted(self._site.export_cache.glob("*")):
            found = self._read(file) if self.is_used else None
            if found and found[0].patient not in forgotten and file == self._site.cached_export(found[0].patient):
                yield found
            else:
                with suppress(OSError):
                    remove(file)

    def keep(self, timeline: Timeline, entries: Entries | None) -> Timeline:
        """Gives the timeline with its arrays in the scratch file. Without `entries`, it is not kept for a restart."""
        arrays, patient = timeline_arrays(timeline), timeline.patient
        is_kept = entries is not None and self.is_used and patient not in self._site.forgotten.read()
        if is_kept:
            details = {
                "format": FORMAT,
                "reading": self._reading,
                "patient": patient,
                "entries": entries,
                "notes": [list(vars(note).values()) for note in timeline.notes],
                "files": list(map(astuple, timeline.files)),
            }
            self._write(patient, arrays | {DETAILS: np.frombuffer(json.dumps(details).encode(), np.uint8)})
        # `site forget` lists the patient before it removes their file, so one of the two processes removes it.
        if not is_kept or patient in self._site.forgotten.read():
            self.drop(patient)
        return replace(timeline_of(patient, self._scratch.moved(arrays)), notes=timeline.notes, files=timeline.files)

    def drop(self, patient: str) -> None:
        with suppress(OSError):
            remove(self._site.cached_export(patient))

    def _write(self, patient: str, arrays: Arrays) -> None:
        content = to_safetensors(arrays | {CHECKSUM: np.frombuffer(_checksum(arrays), np.uint8)})
        try:
            make_private_folder(self._site.export_cache)
            with without_flushing():
                write_bytes(self._site.cached_export(patient), content, private=True)
        except OSError as error:
            if not self._has_failed:
                LOGGER.warning("Cannot write in %s, so a restart is slow: %s", self._site.export_cache, error.strerror)
            self._has_failed = True

    def _read(self, file: Path) -> tuple[Timeline, Entries] | None:
        try:
            arrays = from_safetensors(file.read_bytes())
            if arrays.pop(CHECKSUM).tobytes() != _checksum(arrays):
                return None
            details: dict[str, Any] = json.loads(arrays.pop(DETAILS).tobytes())
            if (details["format"], details["reading"]) != (FORMAT, self._reading):
                return None
        except (OSError, ValueError, KeyError):
            return None
        notes = (Note(name, action, why, tuple(rows), doses) for name, action, why, rows, doses in details["notes"])
        files = (FileRead(name, kind, tuple(units), pump) for name, kind, units, pump in details["files"])
        timeline = timeline_of(details["patient"], self._scratch.moved(arrays))
        entries = {
            name: Entry(version, count, tuple(titles)) for name, (version, count, titles) in details["entries"].items()
        }
        return replace(timeline, notes=tuple(notes), files=tuple(files)), entries


def _reading_version(options: ReadOptions) -> str:
    """Other options, or other code in the readers, may give other records from the same files."""
    digest = hashlib.sha256(repr(options).encode())
    for module in sorted(Path(glucofed.records.__file__).parent.rglob("*.py")):
        digest.update(module.read_bytes())
    return digest.hexdigest()


def _checksum(arrays: Arrays) -> bytes:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return digest.digest()
