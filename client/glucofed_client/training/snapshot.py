"""A run sees a site's patients as they were at its first request. Records that come later wait for the next run."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.features.usable import usable
from glucofed.records.channels import Channel
from glucofed.records.cohort import Cohort
from glucofed.records.layout import cohort_layout
from glucofed.records.left_out import LEFT_OUT, Cause
from glucofed.records.merging.interpolation import interpolated
from glucofed.records.quality import dose_warnings
from glucofed.records.timeline import Timeline
from glucofed.utils.files import atomic_folder, remove, write_text
from glucofed.utils.progress import LOGGER, warn_of_left_out
from glucofed_client.adoption.history import changing_models
from glucofed_client.policy import Policy
from glucofed_client.records.clock import SiteClock, with_zone
from glucofed_client.records.exports import Exports
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.export_cache import ExportCache
from glucofed_client.storage.feed_reading import read_feed
from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_client.storage.store import SiteStore
from glucofed_client.training.patient import clear_patient_cache

# Earlier runs that may still be resumed keep their snapshots, and with them their keys.
KEPT_UNFINISHED = 2
# For `site adopt`, `site rollback` or `site forget` to finish.
LOCK_WAIT_S = 60


def snapshot(site: SiteFolder, run: str, policy: Policy) -> SiteStore:
    store = site.store(run)
    if not store.path.exists():
        _take(store, site, policy)
        _remove_old_snapshots(site, store)
        LOGGER.info("Run %s begins, with %d patients.", run, len(store.patients()))
    return store


@contextmanager
def delivery_snapshot(site: SiteFolder, run: str, policy: Policy) -> Iterator[SiteStore]:
    """The run's own snapshot, which the delivery finishes. Outside a run it is a passing one, which displaces none."""
    if (store := site.store(run)).path.exists():
        yield store
        write_text(store.finished_file, "")
        return
    remove((store := site.store(".delivery")).path)
    try:
        _take(store, site, policy)
        yield store
    finally:
        remove(store.path)


def remove_withdrawn(site: SiteFolder, run: str, policy: Policy) -> None:
    """Remove the models of excluded patients, and all files of those whose erasure is still waiting for its turn."""
    folders = [folder for name in policy.excluded_patients for folder in site.model_folders(name)]
    if (forgotten := site.forgotten.read()).pseudonyms:
        waiting = (each.name for each in site.store(run).patients() if each.name in forgotten)
        folders += [folder for name in waiting for folder in site.patient_folders(name)]
    if folders:
        with changing_models(site, LOCK_WAIT_S):
            for folder in folders:
                remove(folder)


def left_out_counts(store: SiteStore, summed: int, policy: Policy) -> dict[Cause, int]:
    """The records that are not among the `summed` patients of the snapshot, by cause."""
    counts, patients = Counter[Cause](json.loads(store.left_out_file.read_bytes())), store.patients()
    excluded = sum(patient.name in policy.excluded_patients for patient in patients)
    counts.update({"excluded": excluded, "sitting_out": len(patients) - excluded - summed})
    return {cause: counts[cause] for cause in LEFT_OUT}


def _take(store: SiteStore, site: SiteFolder, policy: Policy) -> None:
    cohort = site_cohort(site, site.membership())
    warn_of_left_out(cohort.left_out)
    cohort = cohort.without(dict.fromkeys(cohort.timelines.keys() & policy.excluded_patients, ""), "excluded")
    clear_patient_cache()
    with atomic_folder(store.path) as draft:
        write_text(SiteStore(draft).left_out_file, json.dumps(cohort.left_out_counts()))
        for name, timeline in cohort.timelines.items():
            SiteStore(draft).add_patient(timeline)
            for warning in dose_warnings(timeline):
                LOGGER.warning("%s: %s", name, warning)


def site_cohort(site: SiteFolder, membership: Membership) -> Cohort:
    """The exports and feeds, with what was posted to `site serve` and corrected there, less the forgotten patients."""
    posted, forgotten = site.posted.patients(), site.forgotten.read()
    feeds, options = {feed.patient: feed for feed in site.feeds()}, with_zone(site, membership).read_options()
    exports = Exports(membership.data, options, ExportCache(site, is_written=False))
    exports.update(forgotten)
    if exports.folder_fault is not None:
        raise GlucofedError(exports.folder_fault)
    exports.check_named_columns()
    exported, cohort, clock = exports.timelines(), Cohort({}, exports.faults()), SiteClock.of(options)
    if not (posted or feeds or cohort_layout(membership.data)):
        raise GlucofedError(
            f"No patient in {membership.data}: no data files. Give each patient a file or a sub-folder."
        )
    for name in (name for name in dict.fromkeys([*exported, *sorted({*posted, *feeds})]) if name not in forgotten):
        record = PatientRecord(name, clock, exported.get(name), posted=site.posted.of(name))
        try:
            if name in feeds:
                record = replace(record, followed=read_feed(feeds[name], clock.zone))
        except GlucofedError as error:
            cohort.left_out[name] = str(error)
        if not record.is_empty:
            cohort.timelines[name] = _measured(record)
    return usable(cohort)


def _measured(record: PatientRecord) -> Timeline:
    """Exports lose their interpolated values when they are read. Posted ones show only now, over the whole record."""
    timeline = record.timeline()
    glucose = timeline.glucose
    is_filled = np.isin(glucose.time_s, record.channel(Channel.GLUCOSE).posted_s())
    if not is_filled.any():
        return timeline
    is_filled[is_filled] = interpolated(glucose.time_s[is_filled], glucose.value[is_filled], resampled=False)
    if is_filled.any():
        LOGGER.warning("%s: %d posted readings were interpolated, and are not used.", record.patient, is_filled.sum())
    return replace(timeline, channels={**timeline.channels, Channel.GLUCOSE: glucose.select(~is_filled)})


def _remove_old_snapshots(site: SiteFolder, current: SiteStore) -> None:
    """Partial snapshots that a crash left behind are removed too."""
    folders = sorted({*site.runs.glob("*")} - {current.path}, key=lambda folder: -folder.stat().st_mtime_ns)
    whole = [folder for folder in folders if not folder.name.startswith(".")]
    unfinished = [folder for folder in whole if not SiteStore(folder).finished_file.exists()]
    for folder in set(folders) - set(unfinished[:KEPT_UNFINISHED] or whole[:1]):
        remove(folder)
