"""The site's patients as they are now. Whatever changes a record gives its patient a new `PatientRecord`."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from glucofed.errors import GlucofedError
from glucofed.records.options import ReadOptions
from glucofed.records.timeline import Timeline
from glucofed.utils.progress import LOGGER
from glucofed.utils.terminal import printable
from glucofed_client.adoption.history import ModelHistory
from glucofed_client.records.clock import SiteClock
from glucofed_client.records.exports import Exports
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.export_cache import ExportCache
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.forgotten import Forgotten
from glucofed_client.storage.posted import Posted
from glucofed_client.ward.editing import Edit
from glucofed_client.ward.models import WatchedModel
from glucofed_client.ward.state import PatientState
from glucofed_client.ward.visit import Visit


class UnknownPatientError(GlucofedError):
    pass


class PatientStates:
    """Safe to call from several threads."""

    def __init__(self, site: SiteFolder, data: Path, options: ReadOptions) -> None:
        self._site, self._data, self.clock = site, data, SiteClock.of(options)
        self._exports = Exports(data, options, ExportCache(site, is_written=True))
        # The first is taken first. Reading exports takes long, and must not hold up a post.
        self._reading, self._changing = threading.RLock(), threading.Lock()
        self._states: dict[str, PatientState] = {}
        self._left_out: dict[str, str] = {}
        self._forgotten = Forgotten()
        self.read_exports()
        self._exports.check_named_columns()

    def states(self) -> list[PatientState]:
        return [state for state in list(self._current().values()) if not state.record.is_empty]

    def state(self, patient: str) -> PatientState:
        state = self._current().get(patient)
        if state is None or state.record.is_empty:
            raise UnknownPatientError(self._left_out.get(patient, "There is no such patient at this site."))
        return state

    def record(self, patient: str) -> PatientRecord:
        """It is empty for a patient whom the site does not have."""
        state = self._current().get(patient)
        return state.record if state else PatientRecord(patient, self.clock)

    def left_out(self) -> dict[str, str]:
        """The exports that cannot be read or are cut off, and why."""
        self._current()
        return self._left_out

    def edit(self, patient: str, who: str, plan: Callable[[PatientRecord], Edit]) -> Edit:
        self._current()
        with self._changing:
            self._forgotten.refuse(patient)
            state = self._states.get(patient) or self._new_state(patient)
            edit = plan(state.record)
            if edit.changes or edit.observations:
                self._site.posted.change(patient, who, edit.changes, edit.observations)
                state.record, self._states[patient] = state.record.changed(edit.changes), state
            else:
                self._site.posted.check()  # The caller is about to be told that the site has these records.
        return edit

    def edit_in(self, visit: Visit, patient: str, plan: Callable[[PatientRecord], Edit]) -> Edit:
        """In the caller's name, and so that the access log names the records."""
        assert visit.caller is not None
        edit = self.edit(patient, visit.caller.actor.who, plan)
        visit.note_changes(patient, edit.changes)
        return edit

    def edit_details(self, patient: str, who: str, given: Mapping[str, Any]) -> list[str]:
        """Returns the names of those that changed."""
        self._site.forgotten.read().refuse(patient)
        state = self.state(patient)
        with self._changing:
            before = state.record.posted
            details = before.details.model_copy(update=given)
            self._site.posted.change_details(patient, who, before.details, details)
            state.record = replace(state.record, posted=replace(before, details=details))
        return [name for name, value in details if value != getattr(before.details, name)]

    def take_followed(self, patient: str, timeline: Timeline | None) -> None:
        self._current()
        with self._changing:
            # A reading that was under way may end after the feed was deleted.
            self._replace(patient, followed=timeline if self._site.feed(patient).path.exists() else None)

    def has_data_folder(self) -> bool:
        return self._exports.folder_fault is None

    def read_exports(self) -> None:
        with self._reading:
            forgotten = self._site.forgotten.read()
            self._exports.update(forgotten)
            timelines = self._exports.timelines()
            with self._changing:
                if forgotten is not self._forgotten:
                    self._load_posted(forgotten)
                for patient in {*self._states, *timelines}:
                    self._replace(patient, exported=timelines.get(patient))
            self._note_left_out(timelines)

    def _current(self) -> dict[str, PatientState]:
        """`site forget` is the only other process that changes records, and it changes this file first."""
        if self._site.forgotten.read() is not self._forgotten:
            self.read_exports()
        return self._states

    def _load_posted(self, forgotten: Forgotten) -> None:
        with_posts = self._site.posted.patients()
        posted = {patient: self._site.posted.of(patient) for patient in with_posts if patient not in forgotten}
        self._states = {patient: state for patient, state in self._states.items() if patient not in forgotten}
        self._forgotten = forgotten
        for patient in {*self._states, *posted}:
            self._replace(patient, posted=posted.get(patient) or Posted())
            if not self._site.feed(patient).path.exists():
                self._replace(patient, followed=None)

    def _replace(self, patient: str, **parts: Any) -> None:
        if not patient.isprintable() or patient in self._forgotten:
            return
        state = self._states.get(patient) or self._new_state(patient)
        if any(getattr(state.record, name) is not part for name, part in parts.items()):
            state.record, self._states[patient] = replace(state.record, **parts), state
        if state.record.is_empty:
            state.refresh = state.assessment = None

    def _new_state(self, patient: str) -> PatientState:
        return PatientState(PatientRecord(patient, self.clock), WatchedModel(ModelHistory(self._site, patient)))

    def _note_left_out(self, timelines: Mapping[str, Timeline]) -> None:
        reasons = self._exports.faults()
        reasons |= {
            name: "The id is not plain text in UTF-8. Rename it." for name in timelines if not name.isprintable()
        }
        if self._exports.folder_fault is not None:
            reasons[str(self._data)] = self._exports.folder_fault
        left_out = {printable(name): "\n".join(map(printable, reason.split("\n"))) for name, reason in reasons.items()}
        for name, reason in left_out.items() - self._left_out.items():
            LOGGER.warning("Cannot read the exports of %s: %s", name, reason)
        self._left_out = left_out
