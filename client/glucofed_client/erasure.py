"""`site forget`: removing all that a site's folder holds of one person."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import unquote

from glucofed.errors import GlucofedError, suggest
from glucofed.records.overlap import is_same_record
from glucofed.utils.files import DRAFT_PREFIX, is_locked, locked, remove, write_text
from glucofed.utils.progress import LOGGER
from glucofed_client.adoption.history import changing_models
from glucofed_client.records.clock import with_zone
from glucofed_client.records.exports import Exports
from glucofed_client.storage.access_log import AccessLog, Actor
from glucofed_client.storage.export_cache import ExportCache
from glucofed_client.storage.folder import ERASURE_WAIT_S, Membership, SiteFolder
from glucofed_client.storage.forgotten import Forgotten

# What a kill may have left half written. It cannot be told whose it is.
DRAFTS = (
    *("patients/{}*", "history/patients/{}*", "feeds/{}*", "cache/{}*", "reviewed/{}*"),
    *("runs/{}*", "runs/.delivery"),
)
NAMED_FOLDERS = ("patients/[!.]*", "history/patients/[!.]*", "runs/*/patients/[!.]*")


@dataclass(frozen=True)
class Erasure:
    """What is known of a patient, found before anything is removed."""

    site: SiteFolder
    patient: str
    # What the erasure cannot reach in the data folder and the table of attributes, in sentences.
    in_files: list[str]

    @classmethod
    def of(cls, site: SiteFolder, patient: str) -> Self:
        """An id that cannot be found is refused, or the person would be thought erased when they are not."""
        exports, unseen = _all_exports(site)
        with site.access_log() as log:
            known = patients_held(site, log) | ({*exports.timelines(), *exports.faults()} if exports else set())
        if patient not in known and patient not in site.forgotten.read():
            hints = [f"The site has no patient '{patient}'.", suggest(patient, known) if known else None, unseen]
            if exports and exports.unread_files():
                hints.append(f"They may be in files that cannot be read: {_listed(exports.unread_files())}.")
            raise GlucofedError(" ".join(filter(None, hints)))
        return cls(site, patient, [*_in_exports(patient, exports, unseen), *_in_attributes(patient, site)])

    def carry_out(self) -> None:
        """The patient is listed as forgotten first, so that nothing new is written of them. Repeating this is safe."""
        site, patient = self.site, self.patient
        with site.erasing(), site.access_log() as log:
            site.inventory.take_stock()
            _finish(site, log)
            write_text(site.unfinished_erasure_file, "")
            site.audit.record("forget", patient=log.pseudonym(patient))
            site.forgotten.mark(patient, True)
            log.record(Actor.of_command(), "forget", [patient])
            remove_from_folder(site, log, patient)
            site.unfinished_erasure_file.unlink()

    def remaining(self) -> list[str]:
        """What the erasure cannot reach, in sentences."""
        found = [
            *self.in_files,
            "Their share in past global models, in the personal models made from those, and in sums already sent.",
            "Their own Nightscout, backups, downloads, reports, and what the site's services wrote to your logs.",
            "The access log's entries, which no longer hold the id. Whoever knows the id can still look them up.",
        ]
        with suppress(GlucofedError):
            if self.patient in self.site.policy().excluded_patients:
                found.append(f"The id under excluded_patients in {self.site.policy_file}. You can take it out now.")
        return found


def patients_held(site: SiteFolder, log: AccessLog) -> set[str]:
    """Everyone of whom the site's folder holds anything by name."""
    names = [folder.name for pattern in NAMED_FOLDERS for folder in site.path.glob(pattern)]
    names += [file.stem for file in site.export_cache.glob("[!.]*")]
    in_files = {unquote(name, errors="surrogateescape") for name in names} | site.reviewed.files().keys()
    return in_files | site.posted.patients() | log.patients() | {feed.patient for feed in site.feeds()}


def finish_erasures(site: SiteFolder) -> None:
    """Those that were killed midway. One that is still under way finishes by itself."""
    if site.forgotten.read().pseudonyms and not is_locked(site.erasure_lock_file):
        with site.erasing(), site.access_log() as log:
            _finish(site, log)


def _finish(site: SiteFolder, log: AccessLog) -> None:
    forgotten = site.forgotten.read()
    unfinished = [patient for patient in patients_held(site, log) if patient in forgotten]
    # Even with no name left, deleted rows may still lie in the databases' unused space.
    for patient in unfinished or [""] * site.unfinished_erasure_file.exists():
        LOGGER.warning("An erasure was interrupted, and is finished now.")
        remove_from_folder(site, log, patient)
    site.unfinished_erasure_file.unlink(missing_ok=True)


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
        _finish(site, log)
        site.audit.record("readmit", patient=log.pseudonym(patient))
        site.forgotten.mark(patient, False)
        log.record(Actor.of_command(), "readmit", [patient])


def _all_exports(site: SiteFolder) -> tuple[Exports | None, str | None]:
    """With those of erased patients, and why they cannot be looked through, if that is so."""
    source = site.source()
    if source is None:
        return None, f"No site has been served or has joined in {site.path}, so its exports are not known. Check --dir."
    exports = Exports(source.data, with_zone(site, source).read_options(), ExportCache(site, is_written=False))
    exports.update(Forgotten())
    return exports, exports.folder_fault and f"The data folder cannot be looked through: {exports.folder_fault}"


def _in_exports(patient: str, exports: Exports | None, unseen: str | None) -> Iterator[str]:
    own = exports.files_of(patient) if exports else set()
    if own:
        yield f"Their export files, which the site will not use again: {_listed(own)}"
    if exports is None or unseen:
        yield f"Their export files, if they have {'more' if own else 'any'}. {unseen}"
        return
    unread, timelines = exports.unread_files() - own, exports.timelines()
    if unread:
        yield f"Any records of theirs in these files, which cannot be read: {_listed(unread)}"
    for other, timeline in timelines.items() if patient in timelines else ():
        if other != patient and is_same_record(timelines[patient], timeline):
            files = _listed(exports.files_of(other))
            yield f"The same readings under the id '{other}', which is in use. If it is theirs, forget it: {files}"
    if not own and not unread:
        yield "Export files that are kept elsewhere. The site's data folder has none of theirs under this id."


def _in_attributes(patient: str, site: SiteFolder) -> Iterator[str]:
    if isinstance(source := site.source(), Membership):
        try:
            if patient in source.attribute_table():
                yield f"Their row in the table of attributes: {source.attributes}"
        except GlucofedError:
            yield f"Any row of theirs in the table of attributes, which cannot be read: {source.attributes}"


def _listed(files: set[Path]) -> str:
    return ", ".join(map(str, sorted(files)))


def _between_requests(site: SiteFolder) -> AbstractContextManager[None]:
    if is_locked(site.request_lock_file):
        LOGGER.warning("The site is answering a request of a run. The erasure goes on when that ends.")
    is_busy = "The site is still answering a request. The patient is no longer used, but run this command again."
    return locked(site.request_lock_file, is_busy, ERASURE_WAIT_S)
