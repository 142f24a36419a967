"""What staff decide in the weekly review: the clinic's limits, and who has been reviewed. Only the service writes."""

import threading
from datetime import datetime
from pathlib import Path
from typing import Literal
from urllib.parse import unquote

from pydantic import AwareDatetime

from glucofed.clinical.triage import Limits
from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.utils.files import safe_name
from glucofed.utils.progress import LOGGER
from glucofed.utils.watching import WatchedFiles
from glucofed_client.storage.forgotten import ForgottenPatients
from glucofed_client.storage.inventory import LostStateError

KEPT_MARKS = 10


class LimitsChangedError(GlucofedError):
    pass


class Mark(Settings):
    who: str
    time: AwareDatetime


class Marks(Settings):
    """The newest comes last. Undoing it brings back the one before."""

    format: Literal[1] = 1
    marks: tuple[Mark, ...] = ()


class ClinicLimits(Settings):
    format: Literal[1] = 1
    limits: Limits = Limits()
    changed: Mark | None = None


class LimitsFile:
    def __init__(self, file: Path) -> None:
        self.file, self._changing = file, threading.Lock()

    def read(self) -> ClinicLimits:
        try:
            return ClinicLimits.read_json(self.file) if self.file.exists() else ClinicLimits()
        except GlucofedError as error:
            raise LostStateError(f"{error} Put it back, or delete it to return to the default limits.") from None

    def change(self, seen: Limits, limits: Limits, by: Mark) -> Limits:
        """`seen` are those that the person set out to change. Returns those that were in force."""
        with self._changing:
            before = self.read().limits
            if before != limits:
                if before != seen:
                    raise LimitsChangedError(
                        "The limits were changed after you opened this form, so yours are not saved."
                    )
                ClinicLimits(limits=limits, changed=by).write_json(self.file)
        return before


class MarksFolder:
    """Each patient has a file, which an erasure removes."""

    def __init__(self, folder: Path, forgotten: ForgottenPatients) -> None:
        self.folder, self._forgotten, self._changing = folder, forgotten, threading.Lock()
        self._latest = WatchedFiles(self._read_latest, folder)

    def file(self, patient: str) -> Path:
        return self.folder / f"{safe_name(patient)}.json"

    def files(self) -> dict[str, Path]:
        return {unquote(file.stem): file for file in self.folder.glob("[!.]*.json")}

    def latest(self) -> dict[str, Mark]:
        return self._latest.content()

    def mark(self, patient: str, mark: Mark) -> None:
        """The first mark of a day stands, so a double tap adds nothing."""
        with self._changing:
            marks = _read(self.file(patient))
            if not marks or marks[-1].time.astimezone(mark.time.tzinfo).date() != mark.time.date():
                self._write(patient, (*marks, mark)[-KEPT_MARKS:])

    def undo(self, patient: str, time: datetime) -> None:
        """Only the mark of that time goes, so a double tap or an old tab takes no other."""
        with self._changing:
            marks = _read(self.file(patient))
            if any(mark.time == time for mark in marks):
                self._write(patient, tuple(mark for mark in marks if mark.time != time))

    def _write(self, patient: str, marks: tuple[Mark, ...]) -> None:
        """An empty file stays, to tell a restore that the backup's mark was undone."""
        Marks(marks=marks).write_json(self.file(patient))
        # `site forget` lists the patient first, and may have looked for this file just before it was written.
        if patient in self._forgotten.read():
            self.file(patient).unlink(missing_ok=True)

    def _read_latest(self) -> dict[str, Mark]:
        return {patient: mark for patient, file in self.files().items() for mark in _read(file)[-1:]}


def _read(file: Path) -> tuple[Mark, ...]:
    try:
        return Marks.read_json(file).marks if file.exists() else ()
    except GlucofedError as error:
        LOGGER.warning("%s The patient is shown as not reviewed.", error)
        return ()
