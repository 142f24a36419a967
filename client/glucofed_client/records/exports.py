"""The site's exports as they are now. Only what has changed is read again, and a damaged file hides nothing."""

import hashlib
import secrets
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

import glucofed.records
from glucofed.config.plugins import plugin_names
from glucofed.errors import GlucofedError
from glucofed.records.cohort import CohortReader, FilesByPatient, check_id_length, natural_order
from glucofed.records.extract import Extract
from glucofed.records.layout import DataFile, cohort_layout
from glucofed.records.merging.future import latest_present_s
from glucofed.records.merging.merge import merge
from glucofed.records.options import ReadOptions
from glucofed.records.tables.table import header_key
from glucofed.records.timeline import Timeline
from glucofed.utils.progress import LOGGER
from glucofed.utils.watching import file_version
from glucofed_client.records.cuts import Reading
from glucofed_client.records.entry import EntryRead, read_entry
from glucofed_client.storage.export_cache import ExportCache, KeptExports, Share
from glucofed_client.storage.extract_packing import packed
from glucofed_client.storage.forgotten import Forgotten

# For one patient, by entry: its new share and extracts, or None if it no longer holds the patient.
ChangedEntries = dict[str, tuple[Share, dict[str, list[Extract]]] | None]


class Exports:
    """An *entry* is a file or sub-folder of the data folder. It may hold many patients, and a patient many entries."""

    def __init__(self, data: Path, options: ReadOptions, cache: ExportCache) -> None:
        self._data, self._reader, self._cache = data, CohortReader(options), cache
        self._reading, self._forgotten = _reading_version(options), Forgotten()
        self._kept = {kept.patient: kept for kept in cache.load()}
        self._patients_of = defaultdict[str, set[str]](set)
        self._versions: dict[str, str] = {}
        # What the last reading of an entry left open, and why a patient's extracts cannot be merged.
        self._open: dict[str, EntryRead] = {}
        self._unmerged: dict[str, str] = {}
        self._folder: tuple[Any, ...] = ()
        self.folder_fault: str | None = None
        self._take_stock()

    def timelines(self) -> dict[str, Timeline]:
        """A patient whose files are as they were keeps the very same timeline."""
        in_order = (self._kept[patient] for patient in sorted(self._kept, key=natural_order))
        return {kept.patient: kept.timeline for kept in in_order if kept.timeline is not None}

    def faults(self) -> dict[str, str]:
        """Why exports cannot be used as they are, by entry and by each of its patients."""
        found = defaultdict[str, list[str]](list)
        for entry, read in self._open.items():
            for name in {entry, *self._patients_of[entry]} if read.faults else ():
                found[name] += read.faults.values()
        for patient, fault in self._unmerged.items():
            found[patient].append(fault)
        return {name: "\n".join(faults[:5]) for name, faults in found.items() if name not in self._forgotten}

    def unread_files(self) -> set[Path]:
        return {file.on_disk for read in self._open.values() for file in read.faults}

    def files_of(self, patient: str) -> set[Path]:
        """Those that hold the patient's records, or did when they could last be read."""
        extracts = self._kept[patient].extracts() if patient in self._kept else {}
        return {_on_disk(self._data, path) for files in extracts.values() for path in files}

    def check_named_columns(self) -> None:
        if self._kept:
            self._reader.check_named_columns()

    def update(self, forgotten: Forgotten) -> None:
        """Without the data folder, the patients stay as they were."""
        self._leave_out(forgotten)
        try:
            layout, self.folder_fault = self._listed(), None
            due = self._due(layout)
        except (GlucofedError, OSError) as error:
            layout, due, self.folder_fault = {}, {}, str(error)
        pending = defaultdict[str, ChangedEntries](dict)
        for entry, version in due.items():
            shares: ChangedEntries = {}
            self._unmerged.pop(entry, None)
            with self._costing_only(entry):
                shares = self._read(entry, layout.get(entry, []), version)
            for patient, share in shares.items():
                pending[patient][entry] = share
            # Until they are merged, a file's rows take several times the memory of a timeline.
            if len(shares) == 1:
                with self._costing_only(patient):
                    self._merge(patient, pending.pop(patient))
        for patient in pending.keys() | {patient for patient, kept in self._kept.items() if self._is_outdated(kept)}:
            with self._costing_only(patient):
                self._merge(patient, pending.pop(patient, {}))
        if due:
            pa.default_memory_pool().release_unused()

    @contextmanager
    def _costing_only(self, name: str) -> Iterator[None]:
        """As when memory runs out. What was kept stays."""
        try:
            yield
        except Exception as error:
            if not isinstance(error, GlucofedError):
                LOGGER.exception("Reading the exports of %s failed.", name)
            self._unmerged[name] = str(error) or "glucofed failed to read the exports. Its log says why."

    def _take_stock(self) -> None:
        """An entry counts as read if the cache has every one of its patients, all from one version of it."""
        found = defaultdict[str, set[tuple[str, int]]](set)
        for kept in self._kept.values():
            is_current = kept.reading == self._reading
            for entry, share in kept.shares.items():
                self._patients_of[entry].add(kept.patient)
                found[entry].add((share.version if is_current else "", share.patient_count))
                self._reader.titles_seen.update(share.named_titles if is_current else ())
        for entry, ((version, patient_count), *others) in found.items():
            self._versions[entry] = version if not others and patient_count == len(self._patients_of[entry]) else ""

    def _leave_out(self, forgotten: Forgotten) -> None:
        if forgotten is self._forgotten:
            return
        for patient in [patient for patient in self._kept if patient in forgotten]:
            for entry in self._kept.pop(patient).shares:
                self._patients_of[entry].discard(patient)
                self._open.setdefault(entry, EntryRead()).named.add(patient)
        for entry, read in self._open.items():
            if any(patient in self._forgotten and patient not in forgotten for patient in read.named):
                self._versions[entry] = ""
        self._forgotten = forgotten

    def _listed(self) -> FilesByPatient:
        layout, status = cohort_layout(self._data), self._data.stat()
        # A folder on which nothing is mounted is another than the one that was.
        folder = self._folder = str(self._data), status.st_dev, status.st_ino
        earlier = {kept.folder for kept in self._kept.values() if kept.folder[0] == folder[0]}
        if not layout and earlier and folder not in earlier:
            raise GlucofedError(f"{self._data} is empty, and is not the folder that held the exports. Is it mounted?")
        files = [file for own in layout.values() for file in own]
        if earlier and len(files) == 1 and not files[0].parts and layout.keys() != self._versions.keys():
            # It was a folder or a zip of many entries, and cannot be opened.
            for error in self._reader.read_files(files)[1].values():
                raise error
        return layout

    def _due(self, layout: FilesByPatient) -> dict[str, str]:
        """The entries that are new, changed or gone, with their versions."""
        versions = {entry: _version(layout.get(entry, [])) for entry in sorted({*layout, *self._versions})}
        settled = {entry for entry, read in self._open.items() if (read.settles_at_s or float("inf")) <= time.time()}
        return {entry: now for entry, now in versions.items() if now != self._versions.get(entry) or entry in settled}

    def _read(self, entry: str, files: list[DataFile], version: str) -> ChangedEntries:
        """By patient."""
        before, good = self._patients_of[entry], defaultdict[str, Reading](dict)
        self._versions[entry] = version
        for patient in before & self._kept.keys() if files else ():
            for path, extracts in self._kept[patient].extracts().get(entry, {}).items():
                good[path][patient] = extracts
        read = read_entry(self._reader, entry, files, good, self._forgotten)
        by_patient = defaultdict[str, dict[str, list[Extract]]](dict)
        for path, reading in read.readings.items():
            for patient, extracts in reading.items():
                by_patient[patient][path] = extracts

        self._open.pop(entry, None)
        self._patients_of[entry] = set(by_patient)
        if not files:
            del self._versions[entry], self._patients_of[entry]
        elif read.faults or read.settles_at_s or read.named - by_patient.keys():
            self._open[entry] = replace(read, readings={})
        named_titles = sorted(self._reader.titles_seen & set(map(header_key, self._reader.options.columns.values())))
        share = Share(
            "" if read.faults or read.settles_at_s else version, len(read.named), tuple(named_titles), tuple(read.notes)
        )
        return dict.fromkeys(before) | {patient: (share, own) for patient, own in by_patient.items()}

    def _is_outdated(self, kept: KeptExports) -> bool:
        if kept.reading != self._reading or (kept.timeline is None and kept.patient not in self._unmerged):
            return True
        future = kept.timeline.future if kept.timeline else None
        return future is not None and future.first_s <= latest_present_s() and kept.patient not in self._unmerged

    def _merge(self, patient: str, changes: ChangedEntries) -> None:
        before = self._kept.get(patient)
        self._unmerged.pop(patient, None)
        is_current = before is not None and before.reading == self._reading
        shares = {entry: share for entry, share in (before.shares if before else {}).items() if entry not in changes}
        earlier = before.extracts() if before and shares else {}
        extracts = {entry: earlier[entry] for entry in shares}
        if not is_current:
            shares = {entry: share._replace(version="") for entry, share in shares.items()}
        for entry, change in changes.items():
            if change is not None:
                shares[entry], extracts[entry] = change
        if not shares:
            self._kept.pop(patient, None)
            self._cache.drop(patient)
            return
        by_path = {path: own for files in extracts.values() for path, own in files.items()}
        first, *others = (extract for path in sorted(by_path) for extract in by_path[path])
        first = replace(first, notes=(*(note for share in shares.values() for note in share.notes), *first.notes))
        timeline = before.timeline if before and is_current else None
        with self._costing_only(patient):
            check_id_length(patient)
            timeline = merge(patient, [first, *others], self._reader.options.timezone)
        if patient in self._unmerged:
            shares = {entry: share._replace(version="") for entry, share in shares.items()}
        folder = before.folder if before and not changes else self._folder
        self._kept[patient] = self._cache.keep(
            KeptExports(patient, self._reading, folder, shares, timeline, packed(extracts))
        )


def _on_disk(data: Path, path: str) -> Path:
    """The file itself, or the zip that holds it."""
    file = data / path
    return next((outer for outer in file.parents if outer.is_file()), file)


def _version(files: list[DataFile]) -> str:
    versions = [(file.name, file_version(file.on_disk), file.vouched_in) for file in files]
    return hashlib.sha256(ascii(versions).encode()).hexdigest()


def _reading_version(options: ReadOptions) -> str:
    """Other options, or other code in the readers, may give other records from the same files."""
    if plugin_names("reader"):  # A reader from outside glucofed may change without a sign.
        return secrets.token_hex()
    digest = hashlib.sha256(repr(options).encode())
    for module in sorted(Path(glucofed.records.__file__).parent.rglob("*.py")):
        digest.update(module.read_bytes())
    return digest.hexdigest()
