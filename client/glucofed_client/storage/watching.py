"""A cohort that follows its folder, reading again only the patients whose files have changed."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Self

from glucofed.records.cohort import Cohort, CohortReader, FilesByPatient
from glucofed.records.layout import DataFile, cohort_layout
from glucofed.records.options import ReadOptions
from glucofed.records.tables.table import header_key
from glucofed_client.storage.export_cache import Entry, ExportCache

# Until they are merged, a file's rows take several times the memory of a timeline.
ENTRIES_AT_ONCE = 4
OUTDATED = ""


class WatchedCohort:
    def __init__(self, path: Path, options: ReadOptions, cache: ExportCache) -> None:
        self._path, self._reader, self._cache = path, CohortReader(options), cache
        self._versions: dict[str, str] = {}
        self._cohort = Cohort({})

    @classmethod
    def restored(cls, path: Path, options: ReadOptions, cache: ExportCache) -> Self:
        """Starts with what the cache holds."""
        cohort = cls(path, options, cache)
        cohort._restore()
        return cohort

    def unread(self) -> FilesByPatient:
        """The entries that are new or have changed."""
        layout, versions = self._listed()
        return {entry: layout[entry] for entry in self._due(versions) if entry in layout}

    def read_into_cache(self, entries: Iterable[str]) -> None:
        """This stops at a table of several patients, since it is likely to share them with entries of other callers."""
        layout, versions = self._listed()
        for entry in entries:
            if len(self._with_entries_read(Cohort({}), {entry}, layout, versions)[0].timelines) > 1:
                break

    def read(self) -> Cohort:
        """A patient whose files are as they were keeps the very same timeline."""
        layout, versions = self._listed()
        cohort, due, at_once = self._cohort, self._due(versions), ENTRIES_AT_ONCE
        while due:
            cohort, done = self._with_entries_read(cohort, set(due[:at_once]), layout, versions)
            # Where tables share patients, each further group has the earlier ones read again, so the groups grow.
            due, at_once = [entry for entry in due if entry not in done], max(at_once, len(done))
        if self._reader.patients_of:
            self._reader.check_named_columns()
        self._cohort, self._versions = cohort, versions
        return cohort

    def _listed(self) -> tuple[FilesByPatient, dict[str, str]]:
        """Each entry's files, and its version."""
        layout = cohort_layout(self._path)
        return layout, {entry: _version(files) for entry, files in layout.items()}

    def _due(self, versions: dict[str, str]) -> list[str]:
        """The entries that are new, changed or gone."""
        return sorted(each for each in {*versions, *self._versions} if versions.get(each) != self._versions.get(each))

    def _restore(self) -> None:
        """An entry counts as read if the cache has every one of its patients, all from one version of it."""
        found = defaultdict[str, set[Entry]](set)
        for timeline, entries in self._cache.load():
            self._cohort.timelines[timeline.patient] = timeline
            for name, entry in entries.items():
                found[name].add(entry)
                self._reader.patients_of.setdefault(name, set()).add(timeline.patient)
        for name, (entry, *others) in found.items():
            is_whole = not others and entry.patient_count == len(self._reader.patients_of[name])
            self._versions[name] = entry.version if is_whole else OUTDATED
            self._reader.titles_seen.update(entry.named_titles)

    def _with_entries_read(
        self, cohort: Cohort, entries: set[str], layout: FilesByPatient, versions: dict[str, str]
    ) -> tuple[Cohort, set[str]]:
        """A table may hold several patients, and a patient several tables, so related entries are read again too."""
        patients_of, patients, fresh, done = self._reader.patients_of, set[str](), Cohort({}), set[str]()
        while True:
            patients = patients.union(entries, *(patients_of.get(entry, ()) for entry in entries))
            sharing = {entry for entry, own in patients_of.items() if own & patients} | (patients & layout.keys())
            if sharing - entries:
                entries = entries | sharing
            elif entries != done:
                fresh = self._reader.read({entry: files for entry, files in layout.items() if entry in entries})
                done = entries
            else:
                break
        timelines = {name: each for name, each in cohort.timelines.items() if name not in patients}
        for patient in patients - fresh.timelines.keys():
            self._cache.drop(patient)
        named = tuple(sorted(self._reader.titles_seen & set(map(header_key, self._reader.options.columns.values()))))
        for patient, timeline in fresh.timelines.items():
            own = {
                entry: Entry(versions[entry], len(patients_of[entry]), named)
                for entry in entries & layout.keys()
                if patient in patients_of.get(entry, ())
            }
            timelines[patient] = self._cache.keep(timeline, None if own.keys() & fresh.left_out else own)
        left_out = {name: why for name, why in cohort.left_out.items() if name not in patients}
        return Cohort(timelines, left_out | fresh.left_out), entries


def _version(files: list[DataFile]) -> str:
    return hashlib.sha256(ascii(list(map(_file_version, files))).encode()).hexdigest()


def _file_version(file: DataFile) -> tuple[str | int, ...]:
    with suppress(OSError):
        status = file.on_disk.stat()
        # Use ctime, because a copy can preserve the modification time.
        return file.name, status.st_ctime_ns, status.st_mtime_ns, status.st_size
    return (file.name,)
