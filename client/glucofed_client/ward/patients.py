"""The site's patients as they are now: their exports, and what was posted and corrected."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from glucofed.errors import GlucofedError
from glucofed.records.options import ReadOptions
from glucofed.records.timeline import Timeline
from glucofed.utils.following import FollowedFile
from glucofed.utils.progress import LOGGER
from glucofed.utils.terminal import printable
from glucofed_client.storage.cache_filling import restored_cohort
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.patient_records import PatientRecords
from glucofed_client.storage.posted import Details
from glucofed_client.storage.scratch import Scratch
from glucofed_client.ward.editing import Edit


class UnknownPatientError(GlucofedError):
    pass


class Patients:
    """Safe to call from several threads. Any change gives a patient a new `PatientRecords` object."""

    def __init__(self, site: SiteFolder, data: Path, options: ReadOptions, scratch: Scratch) -> None:
        self._site, self._data = site, data
        self._exports = restored_cohort(site, data, options, scratch)
        self._forgotten_file = FollowedFile(site.forgotten.file, site.forgotten.read)
        self._changing = threading.RLock()
        self._cohort, self._folder_fault = self._exports.read(), dict[str, str]()
        self._logged, self._followed = dict[str, str](), dict[str, Timeline]()
        self._load()
        self._log_left_out()

    def names(self) -> list[str]:
        return [name for name, records in list(self._current().items()) if not records.is_empty]

    def records(self, patient: str) -> PatientRecords:
        if (records := self._current().get(patient)) is None or records.is_empty:
            raise UnknownPatientError(self.left_out().get(patient, "There is no such patient at this site."))
        return records

    def left_out(self) -> dict[str, str]:
        """The exports that cannot be read, and why."""
        forgotten, cohort = self._forgotten_file.content(), self._cohort
        unnamed = {
            name: "The id is not plain text in UTF-8. Rename it." for name in cohort.timelines if not name.isprintable()
        }
        reasons = cohort.left_out | unnamed | self._folder_fault
        return {printable(name): printable(reason) for name, reason in reasons.items() if name not in forgotten}

    def edit(self, patient: str, who: str, plan: Callable[[PatientRecords], Edit]) -> Edit:
        with self._changing:
            before = self._current().get(patient) or PatientRecords(patient)
            self._forgotten.refuse(patient)
            if (edit := plan(before)).changes:
                self._site.posted.change(patient, who, edit.changes)
                self._records[patient] = before.changed(edit.changes)
        return edit

    def edit_details(self, patient: str, who: str, given: Mapping[str, Any]) -> Details:
        with self._changing:
            self._forgotten_file.content().refuse(patient)
            before = self.records(patient)
            details = before.details.model_copy(update=given)
            self._site.posted.change_details(patient, who, before.details, details)
            self._records[patient] = replace(before, details=details)
        return details

    def take_followed(self, patient: str, timeline: Timeline | None) -> None:
        with self._changing:
            records = self._current()
            self._followed.pop(patient, None)
            # A reading that was under way may end after the feed was deleted.
            if self._is_admitted(patient):
                if timeline is not None and self._site.feed(patient).path.exists():
                    self._followed[patient] = timeline
                records[patient] = replace(
                    records.get(patient) or PatientRecords(patient), followed=self._followed.get(patient)
                )

    def has_data_folder(self) -> bool:
        return not self._folder_fault

    def read_exports(self) -> None:
        """Without the data folder, the patients stay as they were, and go stale."""
        try:
            cohort, self._folder_fault = self._exports.read(), {}
        except (GlucofedError, OSError) as error:
            cohort, self._folder_fault = self._cohort, {str(self._data): str(error)}
        with self._changing:
            records, self._cohort = self._current(), cohort
            for name in filter(self._is_admitted, {*records, *cohort.timelines}):
                before = records.get(name) or PatientRecords(name)
                if (exported := cohort.timelines.get(name)) is not before.exported:
                    records[name] = replace(before, exported=exported)
        self._log_left_out()

    def _current(self) -> dict[str, PatientRecords]:
        """`site forget` is the only other process that changes records, and it changes this file first."""
        if self._forgotten_file.content() is not self._forgotten:
            with self._changing:
                if self._forgotten_file.content() is not self._forgotten:
                    self._load()
        return self._records

    def _load(self) -> None:
        forgotten, exports = self._forgotten_file.content(), self._cohort.timelines
        self._followed = {name: each for name, each in self._followed.items() if self._site.feed(name).path.exists()}
        names = {*self._site.posted.patients(), *exports, *self._followed}
        self._records = {
            name: replace(self._site.posted.of(name, exports.get(name)), followed=self._followed.get(name))
            for name in names
            if name.isprintable() and name not in forgotten
        }
        self._forgotten = forgotten

    def _is_admitted(self, name: str) -> bool:
        return name.isprintable() and name not in self._forgotten

    def _log_left_out(self) -> None:
        left_out = self.left_out()
        for name, reason in left_out.items() - self._logged.items():
            LOGGER.warning("Cannot read the exports of %s: %s", name, reason)
        self._logged = left_out
