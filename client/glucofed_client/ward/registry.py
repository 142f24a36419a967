"""The site's patients as they are now: their exports, what was posted, and the forecast from both."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from glucofed.clinical.situation import Situation, assess
from glucofed.errors import GlucofedError
from glucofed.features.windows import require_readings
from glucofed.forecasting import known_at
from glucofed.models.base import Forecaster
from glucofed.models.storage import is_starter
from glucofed.records.cohort import Cohort
from glucofed.records.merging.live import machine_offset_s, merge_posted, on_utc
from glucofed.records.options import ReadOptions
from glucofed.records.timeline import Timeline
from glucofed.records.watching import WatchedCohort
from glucofed.utils.progress import LOGGER
from glucofed.utils.terminal import printable
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.readings import Records, as_records, as_timeline
from glucofed_client.ward.batch import Batch
from glucofed_client.ward.model_cache import ModelCache
from glucofed_client.ward.refresh_cache import Refresh, RefreshCache

# How long a call about one patient waits for its turn to refresh, before it is answered with the earlier model.
REFRESH_WAIT_S = 1.5


class UnknownPatientError(GlucofedError):
    pass


@dataclass(eq=False)
class _PatientRecords:
    """One patient's records. Any change replaces this object, which discards the cached timeline and forecast."""

    patient: str
    exported: Timeline | None = None
    posted: Records = field(default_factory=lambda: as_records([]))
    # By the delivered model, and by whether no refresh was still due.
    assessed: dict[tuple[Forecaster, bool], Situation] = field(default_factory=dict)

    @cached_property
    def timeline(self) -> Timeline:
        """The timeline is in UTC. Exports that state no time zone are assumed to be in this machine's zone."""
        if len(self.posted):
            return merge_posted(self.exported, as_timeline(self.patient, self.posted))
        assert self.exported is not None
        if self.exported.utc_offset_s is not None:
            return self.exported
        return on_utc(self.exported, machine_offset_s(self.exported.period_s[1]))


@dataclass(frozen=True)
class PatientView:
    timeline: Timeline
    # The model as it was delivered. The situation may come from a refreshed copy.
    model: Forecaster
    # At the time of the last reading, and as it is to be shown now, when it may be stale.
    assessed: Situation
    situation: Situation


class PatientRegistry:
    """Safe to call from several threads."""

    def __init__(self, site: SiteFolder, data: Path, options: ReadOptions, refresh: bool = True) -> None:
        self.site, self.zone, self._data = site, options.timezone, data
        self._exports, self._models = WatchedCohort(data, options), ModelCache(site)
        self._is_refreshing, self._refreshes = refresh, RefreshCache()
        self._changing = threading.Lock()
        # Forecasts are faster and use less memory one at a time than in parallel. A cached forecast skips this queue.
        self._forecaster = ThreadPoolExecutor(1)
        self._patients = {name: _PatientRecords(name, posted=site.posted.of(name)) for name in site.posted.patients()}
        self.left_out: dict[str, str] = {}
        self._update_exports(self._exports.read())

    def catch_up(self) -> None:
        """Load new exports and models, and refresh, ahead of callers. Without the data folder, patients go stale."""
        try:
            self._update_exports(self._exports.read())
        except (GlucofedError, OSError) as error:
            self._note_left_out(self.left_out | {str(self._data): str(error)})
        self.views(refresh_wait_s=threading.TIMEOUT_MAX)

    def add(self, patient: str, batch: Batch) -> tuple[int, int]:
        """Store a batch and update the forecast. Returns the numbers of new and of duplicate records."""
        records = batch.records(self.zone)
        with self._changing:
            if len(new := self.site.posted.add(patient, records)):
                before = self._patients.get(patient, _PatientRecords(patient))
                self._patients[patient] = _PatientRecords(
                    patient, before.exported, np.concatenate([before.posted, new])
                )
        if len(new):
            self.view(patient)
        return len(new), len(records) - len(new)

    def view(self, patient: str, refresh_wait_s: float | None = REFRESH_WAIT_S) -> PatientView:
        if (patient_records := self._patients.get(patient)) is None:
            raise UnknownPatientError(self.left_out.get(patient, "There is no such patient at this site."))
        model = self._models.in_use(patient)
        situation = patient_records.assessed.get((model, True)) or self._update(patient_records, model, refresh_wait_s)
        return PatientView(patient_records.timeline, model, situation, situation.seen_at(datetime.now(UTC)))

    def views(self, refresh_wait_s: float | None = None) -> list[PatientView]:
        """The most urgent first. Refreshing a whole ward takes a while, so by default the list does not wait."""
        found = []
        for patient in list(self._patients):
            with suppress(UnknownPatientError):  # Their files were taken away meanwhile.
                found.append(self.view(patient, refresh_wait_s))
        return sorted(found, key=lambda view: _urgency(view.situation))

    def situation(self, patient: str, at: str | None) -> Situation:
        view = self.view(patient)
        if at is None:
            return view.situation
        require_readings(view.timeline)
        known = known_at(view.timeline, at)
        refresh = self._refreshes.replayed(view.model, known) if self._is_refreshing and len(known.glucose) else None
        return self._forecaster.submit(self._assess, view.model, refresh, known).result()

    def _update(self, records: _PatientRecords, model: Forecaster, refresh_wait_s: float | None) -> Situation:
        timeline = self._forecaster.submit(lambda: records.timeline).result()
        refresh, is_current = None, True
        if self._is_refreshing and len(timeline.glucose):
            refresh = self._refreshes.current(model, timeline, refresh_wait_s)
            refresh, is_current = refresh or self._refreshes.earlier(model, records.patient), refresh is not None
        if (situation := records.assessed.get((model, is_current))) is None:
            situation = self._forecaster.submit(self._assess, model, refresh, timeline).result()
            records.assessed = {(model, is_current): situation}
        return situation

    def _assess(self, model: Forecaster, refresh: Refresh | None, timeline: Timeline) -> Situation:
        try:
            if not (refresh and refresh.is_adapted):
                return assess(model, is_starter(model), timeline)
            midnight = timeline.to_datetime(refresh.key.midnight_s)
            return assess(refresh.model, is_starter(model), timeline).model_copy(update={"refreshed": midnight})
        except Exception:
            if model is self._models.starter and not (refresh and refresh.is_adapted):
                raise
            # One faulty model must not break the ward page. The result names the model that was used.
            LOGGER.exception("The model of %s failed, so the starter model is used instead.", timeline.patient)
            return assess(self._models.starter, True, timeline)

    def _update_exports(self, cohort: Cohort) -> None:
        unnamed = {
            name: "The id is not plain text in UTF-8. Rename it." for name in cohort.timelines if not name.isprintable()
        }
        with self._changing:
            for name in {*self._patients, *cohort.timelines} - unnamed.keys():
                before, exported = self._patients.get(name, _PatientRecords(name)), cohort.timelines.get(name)
                if exported is None and not len(before.posted):
                    del self._patients[name]
                    self._refreshes.forget(name)
                elif exported is not before.exported:
                    self._patients[name] = _PatientRecords(name, exported, before.posted)
        self._note_left_out(cohort.left_out | unnamed)

    def _note_left_out(self, left_out: dict[str, str]) -> None:
        left_out = {printable(name): printable(reason) for name, reason in left_out.items()}
        for name, reason in left_out.items() - self.left_out.items():
            LOGGER.warning("Cannot read the exports of %s: %s", name, reason)
        self.left_out = left_out


def _urgency(now: Situation) -> tuple[int, float, str]:
    """Measured lows, forecast lows, the rest by risk, those without a risk by glucose, and last the stale."""
    if now.status == "stale":
        return 4 if now.low or now.ketone else 5, abs(now.age_min or np.inf), now.patient
    risk = now.risk[-1].under_70 if now.risk else None
    if now.low and now.low.source != "forecast":
        return 0, now.low.glucose_mg_dl, now.patient
    if now.low or risk is not None:
        return 1 if now.low else 2, -(risk or 0), now.patient
    return 3, now.current_mg_dl or 0, now.patient
