"""The forecast for each of the site's patients, kept until their record or their model changes."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from glucofed.clinical.glycaemia import MIN_DAYS, GlucoseSummary, glucose_summary
from glucofed.clinical.needs import NEEDS
from glucofed.clinical.situation import Situation
from glucofed.features.windows import Windows, all_windows, require_readings
from glucofed.forecasting import MEMORY_S, known_at
from glucofed.models.base import Forecaster
from glucofed.models.prediction import Prediction, predict
from glucofed.records.options import ReadOptions
from glucofed.records.timeline import Timeline
from glucofed.records.units import HOUR_S
from glucofed.utils.watching import WatchedFiles, or_last_good
from glucofed_client.adoption.history import ModelHistory
from glucofed_client.feeds.follower import Follower
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.posted import Details
from glucofed_client.ward.assessment import Assessment, Basis, situation_of
from glucofed_client.ward.models import WatchedModel, or_starter
from glucofed_client.ward.patients import PatientStates
from glucofed_client.ward.refreshing import Refresh, RefreshKey
from glucofed_client.ward.state import PatientState

# How long a call about one patient waits for its turn to refresh, before it is answered with the earlier model.
REFRESH_WAIT_S = 1.5


@dataclass(frozen=True)
class PatientView:
    assessment: Assessment
    # As it is to be shown now, when it may be stale. `warned` keeps what a stale patient's badges rest on.
    situation: Situation
    warned: Situation

    @property
    def record(self) -> PatientRecord:
        return self.assessment.basis.record

    @property
    def recent(self) -> Timeline:
        return self.assessment.recent

    @property
    def model(self) -> Forecaster:
        """As it was delivered. The situation may come from a refreshed copy."""
        return self.assessment.basis.model

    @property
    def details(self) -> Details:
        return self.record.posted.details

    @cached_property
    def timeline(self) -> Timeline:
        return self.record.timeline()


class PatientRegistry:
    """Safe to call from several threads."""

    def __init__(self, site: SiteFolder, data: Path, options: ReadOptions, refresh: bool = True) -> None:
        self.site, self.patients = site, PatientStates(site, data, options)
        self.clock = self.patients.clock
        self.follower = Follower(site, self.clock.zone, self.patients.take_followed)
        self._global, self._is_refreshing = WatchedModel(ModelHistory(site, None)), refresh
        self._policy = WatchedFiles(or_last_good(site.policy, "Its changes do not apply yet."), site.policy_file)
        # Forecasts are faster and use less memory one at a time than in parallel. A kept forecast skips this queue.
        self._forecaster, self._refresher = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        # A whole ward is due for its refresh at a start and at midnight, so callers need not wait for their turn.
        self._turn_to_refresh = threading.Lock()

    def catch_up(self) -> None:
        """Load new exports and models, and forecast from new records, ahead of callers."""
        self.patients.read_exports()
        self.views(refresh_wait_s=threading.TIMEOUT_MAX)

    def view(self, patient: str, refresh_wait_s: float | None = REFRESH_WAIT_S) -> PatientView:
        state = self.patients.state(patient)
        return self._view(state, state.record, refresh_wait_s)

    def views(self, refresh_wait_s: float | None = None) -> list[PatientView]:
        """The most urgent first. Refreshing a whole ward takes a while, so by default the list does not wait."""
        # A patient's files may be taken away meanwhile.
        records = ((state, state.record) for state in self.patients.states())
        found = [self._view(state, record, refresh_wait_s) for state, record in records if not record.is_empty]
        return sorted(found, key=lambda view: _urgency(view.situation))

    def situation(self, patient: str, at: str | None) -> Situation:
        view = self.view(patient)
        if at is None:
            return view.situation
        require_readings(view.timeline)
        known = known_at(view.timeline, at)
        refresh = self._replayed(view.model, known) if self._is_refreshed(patient) else None
        return self._forecaster.submit(situation_of, view.model, refresh, known, view.details).result()

    def summary(self, patient: str, at: str | None = None) -> GlucoseSummary | None:
        """Of the two weeks up to the last reading, or up to a time."""
        view = self.view(patient, refresh_wait_s=None)
        return (
            view.assessment.summary if at is None else glucose_summary(known_at(view.timeline, at).last_days(MIN_DAYS))
        )

    def hourly_forecasts(self, timeline: Timeline, start_s: int, end_s: int) -> Prediction | None:
        """Those of one day, by the model that was in use at its start. A later one may have learnt from that day."""
        known, patient = timeline.until(end_s - 1), timeline.patient
        if not len(known.glucose):
            return None
        origin_s = all_windows(known).origin_s
        origin_s = origin_s[origin_s >= start_s]
        origin_s = origin_s[np.diff(origin_s - known.local_s(origin_s) % HOUR_S, prepend=0) != 0]
        if not len(origin_s):
            return None
        start = self.clock.moment(start_s)
        personal = self.patients.state(patient).personal.at(start) if self._is_included(patient) else None
        model = personal or or_starter(self._global.at(start))
        if self._is_refreshed(patient):
            model = self._replayed(model, known).model
        return self._forecaster.submit(predict, model, Windows(known.since(start_s - MEMORY_S), origin_s)).result()

    def _view(self, state: PatientState, record: PatientRecord, refresh_wait_s: float | None) -> PatientView:
        is_included = self._is_included(record.patient)
        model = (state.personal.now() if is_included else None) or or_starter(self._global.now())
        basis = Basis(record, model, self._is_refreshing and is_included)
        held = state.assessed(basis) or self._forecaster.submit(state.assess, basis).result()
        if held.due_refresh and refresh_wait_s is not None and self._turn_to_refresh.acquire(timeout=refresh_wait_s):
            try:
                self._refresher.submit(state.refresh_for, held.due_refresh, record).result()
            finally:
                self._turn_to_refresh.release()
            held = self._forecaster.submit(state.assess, basis).result()
        return PatientView(held, *held.seen_at(self.clock.now()))

    def _replayed(self, model: Forecaster, past: Timeline) -> Refresh:
        """For a moment in the past. The result is not kept."""
        key, latest = RefreshKey.of(model, past), self.patients.state(past.patient).refresh
        return latest if latest and latest.key == key else self._refresher.submit(Refresh.of, key, past).result()

    def _is_included(self, patient: str) -> bool:
        """A patient whom the policy excludes gets no personal model. Until it has been read, that may be anyone."""
        policy = self._policy.content()
        return policy is not None and patient not in policy.excluded_patients

    def _is_refreshed(self, patient: str) -> bool:
        return self._is_refreshing and self._is_included(patient)


def _urgency(now: Situation) -> tuple[bool, int, float, str]:
    """By need, and never by the path if nothing is done. Stale patients come last, the most recently measured first."""
    if now.status == "stale":
        measured = now.last_measurement
        return True, int(not now.needs), -measured.time.timestamp() if measured else float("inf"), now.patient
    risk = now.risk[-1].under_70 if now.risk else None
    if not now.needs:
        if risk is None:
            return False, len(NEEDS) + 1, now.current_mg_dl or 0, now.patient
        return False, len(NEEDS), -risk, now.patient
    within = {
        "low": now.low and now.low.glucose_mg_dl,
        "forecast_low": -(risk or 0),
        "ketones": now.ketone and -now.ketone.ketone_mmol_l,
        "unusual_insulin": -(now.insulin_on_board_u or 0),
        "high": now.high and -now.high.glucose_mg_dl,
    }
    return False, NEEDS.index(now.needs[0]), within[now.needs[0]] or 0, now.patient
