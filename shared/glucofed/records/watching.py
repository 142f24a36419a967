"""A cohort that follows its folder, reading again only the patients whose files have changed."""

from contextlib import suppress
from pathlib import Path

from glucofed.records.cohort import Cohort, CohortReader, FilesByPatient
from glucofed.records.layout import DataFile, cohort_layout
from glucofed.records.options import ReadOptions

Version = tuple[str, int, int] | str


class WatchedCohort:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._reader = path, CohortReader(options)
        self._versions: dict[str, list[Version]] = {}
        self._cohort = Cohort({})

    def read(self) -> Cohort:
        """A patient whose files are as they were keeps the very same timeline."""
        layout = cohort_layout(self._path)
        versions = {entry: list(map(_version, files)) for entry, files in layout.items()}
        entries = {entry for entry in {*versions, *self._versions} if versions.get(entry) != self._versions.get(entry)}
        if entries:
            self._cohort = self._with_entries_read(entries, layout)
            self._versions = versions
        return self._cohort

    def _with_entries_read(self, entries: set[str], layout: FilesByPatient) -> Cohort:
        """A table may hold several patients, and a patient several tables, so related entries are read again too."""
        patients_of, patients, fresh, done = self._reader.patients_of, set[str](), Cohort({}), set[str]()
        while True:
            patients = patients.union(*(patients_of.get(entry, ()) for entry in entries))
            sharing = {entry for entry, own in patients_of.items() if own & patients}
            if sharing - entries:
                entries = entries | sharing
            elif entries != done:
                fresh = self._reader.cohort({entry: files for entry, files in layout.items() if entry in entries})
                done = entries
            else:
                break
        outdated = patients | entries
        return Cohort(
            {name: each for name, each in self._cohort.timelines.items() if name not in patients} | fresh.timelines,
            {name: why for name, why in self._cohort.left_out.items() if name not in outdated} | fresh.left_out,
        )


def _version(file: DataFile) -> Version:
    with suppress(OSError):
        status = file.on_disk.stat()
        # Use ctime, because a copy can preserve the modification time.
        return file.name, status.st_ctime_ns, status.st_size
    return file.name
