"""cache/: each patient's exports as they were last read whole, file by file, and merged.

A restart reads only the exports that have changed, and a damaged export has something to fall back on.
"""

import json
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from glucofed.records.notes import FileRead, Note
from glucofed.records.timeline import Future, Timeline
from glucofed.utils.files import make_folder, remove, without_flushing, write_bytes
from glucofed_client.storage.extract_packing import Extracts, as_tuples, unpacked
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.mapped import map_arrays, to_mappable
from glucofed_client.storage.store import timeline_arrays, timeline_of

FORMAT = 2
CHECKSUM_BYTES = 8


class Share(NamedTuple):
    """Of what one entry of the data folder holds for a patient. It names no other patient, who may be erased."""

    # Empty while one of the entry's files is at fault, or may still be being written.
    version: str
    patient_count: int
    # Of the columns that the options name, those that some table was found to have.
    named_titles: tuple[str, ...]
    # On the entry's files that are no exports.
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class KeptExports:
    patient: str
    # Stand for the options and the code by which the exports were read, and for the data folder.
    reading: str
    folder: tuple[Any, ...]
    shares: dict[str, Share]
    # None if the extracts cannot be merged.
    timeline: Timeline | None
    packed_extracts: Any

    def extracts(self) -> Extracts:
        return unpacked(self.packed_extracts)

    def to_bytes(self) -> bytes:
        arrays, timeline = {"extracts": self.packed_extracts}, self.timeline
        details = [FORMAT, self.patient, self.reading, self.folder, self.shares]
        if timeline is not None:
            arrays |= timeline_arrays(timeline)
            details += [timeline.notes, timeline.files, timeline.future]
        arrays["details"] = np.frombuffer(json.dumps(details, default=_values).encode(), np.uint8)
        content = to_mappable(arrays)
        return content + _checksum(content)

    @classmethod
    def of(cls, file: Path) -> Self:
        arrays = map_arrays(file)
        version, patient, reading, folder, shares, *merged = as_tuples(json.loads(arrays["details"].tobytes()))
        if version != FORMAT:
            raise ValueError("It has another format.")
        timeline = None
        if merged:
            notes, files, future = merged
            timeline = replace(
                timeline_of(patient, arrays),
                notes=_notes(notes),
                files=tuple(FileRead(*file) for file in files),
                future=future and Future(*future),
            )
        shares = {entry: Share(*share)._replace(notes=_notes(share[-1])) for entry, share in shares.items()}
        return cls(patient, reading, folder, shares, timeline, arrays["extracts"])


class ExportCache:
    def __init__(self, site: SiteFolder, is_written: bool) -> None:
        """Only `site serve` writes it."""
        self._site, self._is_written = site, is_written

    def load(self) -> Iterator[KeptExports]:
        """A file that is damaged or of another format is just removed."""
        for file in sorted(self._site.export_cache.glob("*")):
            kept = _opened(file)
            if kept and file == self._site.cached_export(kept.patient) and not self._is_forgotten(kept.patient):
                yield kept
            else:
                self._remove(file)

    def keep(self, kept: KeptExports) -> KeptExports:
        """The same, mapped from its file. If that cannot be written, it stays in memory."""
        if not self._is_written:
            return kept
        file = self._site.cached_export(kept.patient)
        with suppress(OSError):
            make_folder(self._site.export_cache)
            with without_flushing():
                write_bytes(file, kept.to_bytes())
            kept = KeptExports.of(file)
        # `site forget` lists the patient before it removes their file, so one of the two processes removes it.
        if self._is_forgotten(kept.patient):
            self._remove(file)
        return kept

    def drop(self, patient: str) -> None:
        self._remove(self._site.cached_export(patient))

    def _is_forgotten(self, patient: str) -> bool:
        return patient in self._site.forgotten.read()

    def _remove(self, file: Path) -> None:
        if self._is_written:
            with suppress(OSError):
                remove(file)


def _opened(file: Path) -> KeptExports | None:
    with suppress(OSError, ValueError):
        content = memoryview(file.read_bytes())
        if content[-CHECKSUM_BYTES:] == _checksum(content[:-CHECKSUM_BYTES]):
            return KeptExports.of(file)
    return None


def _values(record: Note | FileRead) -> list[Any]:
    return list(vars(record).values())


def _notes(rows: tuple[Any, ...]) -> tuple[Note, ...]:
    return tuple(Note(*row) for row in rows)


def _checksum(content: bytes | memoryview) -> bytes:
    return zlib.crc32(content).to_bytes(CHECKSUM_BYTES)
