"""The forecast for each of the site's patients, kept until their records or their model change."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from glucofed.clinical.glycaemia import MIN_DAYS, GlucoseSummary, Glycaemia, glucose_summary, glycaemia
from glucofed.clinical.situation import MAX_AHEAD_MIN, STALE_AFTER_MIN, Situation, assess
from glucofed.errors import GlucofedError
from glucofed.features.windows import Windows, all_windows, require_readings
from glucofed.forecasting import MEMORY_S, known_at
from glucofed.models.base import Forecaster
from glucofed.models.prediction import Prediction, predict
from glucofed.models.storage import is_starter
from glucofed.records.channels import Channel
from glucofed.records.merging.live import PlacedExport
from glucofed.records.options import ReadOptions
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.following import FollowedFile
from glucofed.utils.progress import LOGGER
from glucofed_client.feeds.follower import Follower
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.patient_records import PatientRecords
from glucofed_client.storage.posted import Details
from glucofed_client.storage.scratch import Scratch
from glucofed_client.ward.model_cache import ModelCache
from glucofed_client.ward.order import urgency
from glucofed_client.ward.patients import Patients, UnknownPatientError
from glucofed_client.ward.refresh_cache import Refresh, RefreshCache

# How long a call about one patient waits for its turn to refresh, before it is answered with the earlier model.
REFRESH_WAIT_S = 1.5
RECENT_MIN = 120


@dataclass(frozen=True)
class _Assessed:
    # The model as it was delivered, and whether it is refreshed at all.
    basis: tuple[Forecaster, bool]
    refresh: Refresh | None
    is_refresh_due: bool
    situation: Situation
    recent: Timeline


@dataclass(eq=False)
class _Derived:
    """What follows from one state of a patient's records. It is small, since every patient's is held."""

    records: PatientRecords
    assessed: _Assessed | None = None

    @cached_property
    def summary(self) -> GlucoseSummary | None:
        timeline = _timeline(self.records)
        return glucose_summary(timeline.last_days(MIN_DAYS)) if len(timeline.glucose) else None

    @cached_property
    def glycaemia(self) -> Glycaemia | None:
        timeline = _timeline(self.records)
        return glycaemia(timeline.last_days(MIN_DAYS)) if len(timeline.glucose) else None


@dataclass(frozen=True)
class PatientView:
    records: PatientRecords
    # The last `RECENT_MIN` of the timeline, which is all that a list of patients needs.
    recent: Timeline
    # The model as it was delivered. The situation may come from a refreshed copy.
    model: Forecaster
    # At the time of the last reading, and as it is to be shown now, when it may be stale.
    assessed: Situation
    situation: Situation

    @property
    def details(self) -> Details:
        return self.records.details

    @cached_property
    def timeline(self) -> Timeline:
        return _timeline(self.records)


class PatientRegistry:
    """Safe to call from several threads."""

    def __init__(self, site: SiteFolder, data: Path, options: ReadOptions, refresh: bool = True) -> None:
        self._scratch = scratch = Scratch(site.path)
        self.site, self.zone, self.patients = site, options.timezone, Patients(site, data, options, scratch)
        self.follower = Follower(site, self.zone, self.patients.take_followed)
        self._models, self._is_refreshing, self._refreshes = ModelCache(site, scratch), refresh, RefreshCache(scratch)
        self._excluded = FollowedFile(site.policy_file, self._read_excluded)
        self._last_excluded: tuple[str, ...] = ()
        # Forecasts are faster and use less memory one at a time than in parallel. A cached forecast skips this queue.
        self._forecaster = ThreadPoolExecutor(1)
        self._derived: dict[str, _Derived] = {}

    def catch_up(self) -> None:
        """Load new exports and models, and forecast from new records, ahead of callers."""
        self.patients.read_exports()
        for gone in set(self._derived) - set(self.patients.names()):
            del self._derived[gone]
            self._refreshes.forget(gone)
            self._models.forget(gone)
        self.views(refresh_wait_s=threading.TIMEOUT_MAX)
        self._scratch.release_memory()

    def view(self, patient: str, refresh_wait_s: float | None = REFRESH_WAIT_S) -> PatientView:
        derived = self._derived_of(patient)
        model, is_refreshed = self._models.in_use(patient, self._is_included(patient)), self._is_refreshed(patient)
        found = derived.assessed
        if found is None or found.basis != (model, is_refreshed) or self._may_improve(found, refresh_wait_s):
            found = derived.assessed = self._updated(derived, model, is_refreshed, refresh_wait_s)
        now = found.situation.seen_at(datetime.now(UTC))
        return PatientView(derived.records, found.recent, model, found.situation, now)

    def views(self, refresh_wait_s: float | None = None) -> list[PatientView]:
        """The most urgent first. Refreshing a whole ward takes a while, so by default the list does not wait."""
        found = []
        for patient in self.patients.names():
            with suppress(UnknownPatientError):  # Their files were taken away meanwhile.
                found.append(self.view(patient, refresh_wait_s))
        return sorted(found, key=lambda view: urgency(view.situation))

    def situation(self, patient: str, at: str | None) -> Situation:
        view = self.view(patient)
        if at is None:
            return view.situation
        require_readings(view.timeline)
        known = known_at(view.timeline, at)
        refresh = self._refreshes.replayed(view.model, known) if self._is_refreshed(patient) else None
        return self._forecaster.submit(self._assess, view.model, refresh, known, view.details).result()

    def summary(self, patient: str, at: str | None = None) -> GlucoseSummary | None:
        """Of the two weeks up to the last reading, or up to a time."""
        if at is not None:
            return glucose_summary(known_at(self.view(patient).timeline, at).last_days(MIN_DAYS))
        return self._derived_of(patient).summary

    def glycaemia(self, patient: str) -> Glycaemia | None:
        """The summary with events and the daily profile, which take far longer to compute."""
        return self._derived_of(patient).glycaemia

    def hourly_forecasts(self, timeline: Timeline, start_s: int, end_s: int) -> Prediction | None:
        """Those of one day, by the model that was in use at its start. A later one may have learnt from that day."""
        known, patient = timeline.until(end_s - 1), timeline.patient
        if not len(known.glucose):
            return None
        origin_s = all_windows(known).origin_s
        origin_s = origin_s[origin_s >= start_s]
        if not len(origin_s := origin_s[np.diff(known.local_s(origin_s) // HOUR_S, prepend=-1) != 0]):
            return None
        model = self._models.in_use_at(patient, self._is_included(patient), datetime.fromtimestamp(start_s, UTC))
        if self._is_refreshed(patient):
            model = self._refreshes.replayed(model, known).model
        return self._forecaster.submit(predict, model, Windows(known.since(start_s - MEMORY_S), origin_s)).result()

    def _derived_of(self, patient: str) -> _Derived:
        records = self.patients.records(patient)
        if (derived := self._derived.get(patient)) is None or derived.records is not records:
            derived = self._derived[patient] = _Derived(records)
        return derived

    def _is_included(self, patient: str) -> bool:
        """A patient whom the policy excludes gets no personal model."""
        return patient not in self._excluded.content()

    def _is_refreshed(self, patient: str) -> bool:
        return self._is_refreshing and self._is_included(patient)

    def _read_excluded(self) -> tuple[str, ...]:
        try:
            self._last_excluded = self.site.policy().excluded_patients
        except GlucofedError as error:
            LOGGER.warning("%s", error)
        return self._last_excluded

    def _may_improve(self, found: _Assessed, wait_s: float | None) -> bool:
        """Whether a refresh was due, and has since been made or can be waited for."""
        if not found.is_refresh_due:
            return False
        return wait_s is not None or found.refresh is not self._refreshes.earlier(found.basis[0], found.recent.patient)

    def _updated(self, derived: _Derived, model: Forecaster, is_refreshed: bool, wait_s: float | None) -> _Assessed:
        timeline = self._forecaster.submit(_timeline, derived.records).result()
        basis, refresh, is_due = (model, is_refreshed), None, False
        if is_refreshed and len(timeline.glucose):
            refresh = self._refreshes.current(model, timeline, wait_s)
            refresh, is_due = refresh or self._refreshes.earlier(model, timeline.patient), refresh is None
        if (found := derived.assessed) and found.basis == basis and found.refresh is refresh:
            found = replace(found, is_refresh_due=is_due)
        else:
            known, details = with_latest_intakes(timeline), derived.records.details
            situation = self._forecaster.submit(self._assess, model, refresh, known, details).result()
            found = _Assessed(basis, refresh, is_due, situation, _recent(timeline))
        self._scratch.release_memory()
        return found

    def _assess(self, model: Forecaster, refresh: Refresh | None, timeline: Timeline, details: Details) -> Situation:
        try:
            if not (refresh and refresh.is_adapted):
                return assess(model, is_starter(model), timeline, details)
            midnight = timeline.to_datetime(refresh.key.midnight_s)
            found = assess(refresh.model, is_starter(model), timeline, details)
            return found.model_copy(update={"refreshed": midnight})
        except Exception:
            if model is self._models.starter and not (refresh and refresh.is_adapted):
                raise
            # One faulty model must not break the ward page. The result names the model that was used.
            LOGGER.exception("The model of %s failed, so the starter model is used instead.", timeline.patient)
            return assess(self._models.starter, True, timeline, details)


def _timeline(records: PatientRecords) -> Timeline:
    """The timeline is in UTC. Exports that state no time zone are assumed to be in this machine's zone."""
    return PlacedExport.of(records.merged()).timeline


def _recent(timeline: Timeline) -> Timeline:
    return (
        timeline.last_days(RECENT_MIN * MINUTE_S / DAY_S) if len(timeline.glucose) else replace(timeline, channels={})
    )


def with_latest_intakes(timeline: Timeline) -> Timeline:
    """A bolus or meal since the last reading counts as taken at that reading, so that it need not wait for the next."""
    if not len(timeline.glucose):
        return timeline
    origin_s, channels = int(timeline.glucose.time_s[-1]), dict(timeline.channels)
    for channel in (Channel.BOLUS, Channel.CARBS):
        known = timeline[channel].until(origin_s + (STALE_AFTER_MIN + MAX_AHEAD_MIN) * MINUTE_S)
        if (known.time_s > origin_s).any():
            before = known.until(origin_s - 1)
            latest = known.value[len(before) :].sum()
            channels[channel] = Series(np.append(before.time_s, origin_s), np.append(before.value, latest))
    return replace(timeline, channels=channels)
