"""`site forget`: removing all that a site's folder holds of one person."""

from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path

from glucofed.errors import GlucofedError, suggest
from glucofed.records.cohort import CohortReader
from glucofed.records.layout import cohort_layout
from glucofed.records.options import ReadOptions
from glucofed.utils.files import DRAFT_PREFIX, is_locked, locked, remove
from glucofed.utils.progress import LOGGER
from glucofed_client.adoption.history import changing_models
from glucofed_client.storage.access_log import AccessLog, Actor
from glucofed_client.storage.folder import ERASURE_WAIT_S, SiteFolder

# What a kill may have left half written. It cannot be told whose it is.
DRAFTS = ("patients/{}*", "history/patients/{}*", "feeds/{}*", "cache/{}*", "runs/{}*", "runs/.delivery")


@dataclass(frozen=True)
class Erasure:
    """What is known of a patient, found before anything is removed."""

    site: SiteFolder
    patient: str
    # None if the site does not know where its exports are.
    export_files: list[Path] | None

    @classmethod
    def of(cls, site: SiteFolder, patient: str) -> "Erasure":
        """A misspelt id is refused, or the person would be thought erased when they are not."""
        exports = _export_files(site)
        with site.access_log() as log:
            known = {
                *(exports or ()),
                *site.posted.patients(),
                *log.patients(),
                *(feed.patient for feed in site.feeds()),
            }
        is_known = patient in known or patient in site.forgotten.read() or site.patient_paths(patient)
        if exports is not None and not is_known:
            raise GlucofedError(
                f"The site has no patient '{patient}'. {suggest(patient, known) if known else ''}".strip()
            )
        return cls(site, patient, None if exports is None else sorted(exports.get(patient, ())))

    def carry_out(self) -> None:
        """The patient is listed as forgotten first, so that nothing new is written of them. Repeating this is safe."""
        site, patient = self.site, self.patient
        with site.erasing(), site.access_log() as log:
            site.audit.record("forget", patient=log.pseudonym(patient))
            site.forgotten.mark(patient, True)
            log.record(Actor.of_command(), "forget", [patient])
            remove_from_folder(site, log, patient)

    def remaining(self) -> list[str]:
        """What the erasure cannot reach, in sentences."""
        if self.export_files is None:
            exports = "Their export files, if they have any. The site could not look for them, and will not use them."
        elif self.export_files:
            exports = f"Their export files, which the site will not use again: {', '.join(map(str, self.export_files))}"
        else:
            exports = "Export files that are kept elsewhere. The site's data folder has none of theirs."
        found = [
            exports,
            "Their share in past global models, in the personal models made from those, and in sums already sent.",
            "Their own Nightscout, backups, downloads, and what the site's services have written to your logs.",
            "The access log's entries, which no longer hold the id. Whoever knows the id can still look them up.",
        ]
        if self.patient in self.site.excluded_patients():
            found.append(f"The id under excluded_patients in {self.site.policy_file}. You can take it out now.")
        return found


def remove_from_folder(site: SiteFolder, log: AccessLog, patient: str) -> None:
    for feed in (feed for feed in site.feeds() if feed.patient == patient):
        feed.delete()
    site.posted.erase(patient)
    log.erase(patient)
    with _between_requests(site), changing_models(site, ERASURE_WAIT_S):
        drafts = [path for pattern in DRAFTS for path in site.path.glob(pattern.format(DRAFT_PREFIX))]
        # A traceback may quote anyone's id or values.
        for path in (*site.patient_paths(patient), *drafts, site.failure_file):
            remove(path)


def readmit(site: SiteFolder, patient: str) -> None:
    with site.erasing(), site.access_log() as log:
        if patient not in site.forgotten.read():
            raise GlucofedError(f"The site has not forgotten a patient '{patient}'.")
        site.audit.record("readmit", patient=log.pseudonym(patient))
        site.forgotten.mark(patient, False)
        log.record(Actor.of_command(), "readmit", [patient])


def _export_files(site: SiteFolder) -> dict[str, set[Path]] | None:
    """By patient. Every export is read, because any table may hold several patients."""
    try:
        if (source := site.source()) is None:
            return None
        reader, found = CohortReader(ReadOptions.parse(**source.read_options())), dict[str, set[Path]]()
        for entry, files in cohort_layout(source.data).items():
            patients = [entry]
            with suppress(GlucofedError):
                patients = list(reader.extracts(files, entry))
            for patient in patients:
                found.setdefault(patient, set()).update(file.on_disk for file in files)
    except (GlucofedError, OSError) as error:
        LOGGER.warning("Cannot look for the patient's exports: %s", error)
        return None
    return found


def _between_requests(site: SiteFolder) -> AbstractContextManager[None]:
    if is_locked(site.request_lock_file):
        LOGGER.warning("The site is answering a request of a run. The erasure goes on when that ends.")
    is_busy = "The site is still answering a request. The patient is no longer used, but run this command again."
    return locked(site.request_lock_file, is_busy, ERASURE_WAIT_S)
