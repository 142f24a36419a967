"""The forecast for each of the site's patients, kept until their record or their model changes."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from glucofed.clinical.glycaemia import MIN_DAYS, GlucoseSummary, glucose_summary
from glucofed.clinical.situation import STALE_AFTER_MIN, Situation, assess, without_live_sensor
from glucofed.errors import GlucofedError
from glucofed.features.windows import Windows, all_windows, require_readings
from glucofed.forecasting import MEMORY_S, known_at
from glucofed.models.base import Forecaster
from glucofed.models.prediction import Prediction, predict
from glucofed.models.storage import is_starter, starter_model
from glucofed.physiology.on_board import ACTS_FOR_S
from glucofed.records.channels import Channel
from glucofed.records.options import ReadOptions
from glucofed.records.timeline import MAX_AHEAD_MIN, Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.following import FollowedFile
from glucofed.utils.progress import LOGGER
from glucofed_client.adoption.history import ModelHistory
from glucofed_client.feeds.follower import Follower
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.posted import Details
from glucofed_client.ward.models import FollowedModel, or_starter
from glucofed_client.ward.order import urgency
from glucofed_client.ward.patients import Patients
from glucofed_client.ward.refreshing import Refresh, RefreshKey
from glucofed_client.ward.state import Assessment, PatientState

# How long a call about one patient waits for its turn to refresh, before it is answered with the earlier model.
REFRESH_WAIT_S = 1.5
RECENT_MIN = 120


@dataclass(frozen=True)
class PatientView:
    assessment: Assessment
    # As it is to be shown now, when it may be stale. `warned` keeps what a stale patient's badges rest on.
    situation: Situation
    warned: Situation

    @property
    def record(self) -> PatientRecord:
        return self.assessment.record

    @property
    def recent(self) -> Timeline:
        return self.assessment.recent

    @property
    def model(self) -> Forecaster:
        """As it was delivered. The situation may come from a refreshed copy."""
        return self.assessment.basis[0]

    @property
    def details(self) -> Details:
        return self.record.posted.details

    @cached_property
    def timeline(self) -> Timeline:
        return self.record.timeline()


class PatientRegistry:
    """Safe to call from several threads."""

    def __init__(self, site: SiteFolder, data: Path, options: ReadOptions, refresh: bool = True) -> None:
        self.site, self.patients = site, Patients(site, data, options)
        self.clock = self.patients.clock
        self.follower = Follower(site, self.clock.zone, self.patients.take_followed)
        self._global, self._is_refreshing = FollowedModel(ModelHistory(site, None)), refresh
        self._excluded = FollowedFile(self._read_excluded, site.policy_file)
        self._last_excluded: tuple[str, ...] | None = None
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
        return sorted(found, key=lambda view: urgency(view.situation))

    def situation(self, patient: str, at: str | None) -> Situation:
        view = self.view(patient)
        if at is None:
            return view.situation
        require_readings(view.timeline)
        known = known_at(view.timeline, at)
        refresh = self._replayed(view.model, known) if self._is_refreshed(patient) else None
        return self._forecaster.submit(_assess, view.model, refresh, known, view.details).result()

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
        now, is_included = self.clock.now(), self._is_included(record.patient)
        model = (state.personal.now() if is_included else None) or or_starter(self._global.now())
        basis, held = (model, self._is_refreshing and is_included), state.assessment
        if held and (held.record is not record or held.basis != basis or held.expires_s <= now.timestamp()):
            held = None
        # A refresh that was due may have been made since, or can be waited for.
        if held is None or (held.is_refresh_due and (refresh_wait_s is not None or held.refresh is not state.refresh)):
            held = state.assessment = self._assessed(state, record, basis, held, refresh_wait_s)
        is_clock_ahead = held.recent.future is not None and held.recent.future.is_clock_ahead
        situation = held.situation.seen_at(now, is_clock_ahead)
        if situation.status == "live":
            return PatientView(held, situation, situation)
        warned = self._unwatched(held, now)
        return PatientView(held, warned.seen_at(now, is_clock_ahead), warned)

    def _assessed(
        self,
        state: PatientState,
        record: PatientRecord,
        basis: tuple[Forecaster, bool],
        held: Assessment | None,
        refresh_wait_s: float | None,
    ) -> Assessment:
        (model, is_refreshed), timeline, is_due = basis, record.timeline(), False
        if state.refresh and not (is_refreshed and len(timeline.glucose) and state.refresh.key.model is model):
            state.refresh = None
        if is_refreshed and len(timeline.glucose):
            is_due = not self._has_refreshed(state, RefreshKey.of(model, timeline), timeline, refresh_wait_s)
        refresh = state.refresh
        if held and held.refresh is refresh:
            return replace(held, is_refresh_due=is_due)
        known, details = with_latest_intakes(timeline), record.posted.details
        situation = self._forecaster.submit(_assess, model, refresh, known, details).result()
        due_s = timeline.future.first_s - MAX_AHEAD_MIN * MINUTE_S if timeline.future else 0
        last_bolus_s = max(timeline[Channel.BOLUS].time_s[-1:].tolist(), default=0)
        expires_s = due_s if due_s > time.time() else math.inf
        return Assessment(
            record, basis, refresh, is_due, situation, _recent(timeline), expires_s, last_bolus_s + ACTS_FOR_S
        )

    def _unwatched(self, held: Assessment, now: datetime) -> Situation:
        """It is worked out again each minute for as long as a bolus is acting."""
        now_s = int(now.timestamp())
        minute = min(now_s, held.insulin_acts_until_s) // MINUTE_S
        if held.unwatched is None or held.unwatched[0] != minute:
            timeline, details = held.record.timeline(), held.record.posted.details
            held.unwatched = minute, without_live_sensor(held.situation, timeline, details, now_s)
        return held.unwatched[1]

    def _has_refreshed(self, state: PatientState, key: RefreshKey, timeline: Timeline, wait_s: float | None) -> bool:
        """If it is due, wait this long for a turn, or with None do not try."""

        def is_current() -> bool:
            refresh = state.refresh
            return refresh is not None and refresh.key == key

        if not is_current() and wait_s is not None and self._turn_to_refresh.acquire(timeout=wait_s):
            try:
                if not is_current():
                    state.refresh = self._refresher.submit(Refresh.of, key, timeline).result()
            finally:
                self._turn_to_refresh.release()
        return is_current()

    def _replayed(self, model: Forecaster, past: Timeline) -> Refresh:
        """For a moment in the past. The result is not kept."""
        key, latest = RefreshKey.of(model, past), self.patients.state(past.patient).refresh
        return latest if latest and latest.key == key else self._refresher.submit(Refresh.of, key, past).result()

    def _is_included(self, patient: str) -> bool:
        """A patient whom the policy excludes gets no personal model. Until it has been read, that may be anyone."""
        excluded = self._excluded.content()
        return excluded is not None and patient not in excluded

    def _is_refreshed(self, patient: str) -> bool:
        return self._is_refreshing and self._is_included(patient)

    def _read_excluded(self) -> tuple[str, ...] | None:
        try:
            self._last_excluded = self.site.policy().excluded_patients
        except GlucofedError as error:
            LOGGER.warning("%s", error)
        return self._last_excluded


def _assess(model: Forecaster, refresh: Refresh | None, timeline: Timeline, details: Details) -> Situation:
    try:
        if not (refresh and refresh.is_adapted):
            return assess(model, is_starter(model), timeline, details)
        midnight = timeline.to_datetime(refresh.key.midnight_s)
        found = assess(refresh.model, is_starter(model), timeline, details)
        return found.model_copy(update={"refreshed": midnight})
    except Exception:
        if model is starter_model() and not (refresh and refresh.is_adapted):
            raise
        # One faulty model must not break the ward page. The result names the model that was used.
        LOGGER.exception("The model of %s failed, so the starter model is used instead.", timeline.patient)
        return assess(starter_model(), True, timeline, details)


def _recent(timeline: Timeline) -> Timeline:
    if not len(timeline.glucose):
        return replace(timeline, channels={})
    return replace(timeline, channels={Channel.GLUCOSE: timeline.glucose}).last_days(RECENT_MIN * MINUTE_S / DAY_S)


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
