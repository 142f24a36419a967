"""What follows from one state of a patient's record and model. It is small, since every patient's is held."""

import math
import time
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from glucofed.clinical.glycaemia import MIN_DAYS, GlucoseSummary, Glycaemia, glucose_summary, glycaemia
from glucofed.clinical.situation import STALE_AFTER_MIN, Situation, assess, without_live_sensor
from glucofed.models.base import Forecaster
from glucofed.models.past_forecasts import PastForecasts
from glucofed.models.storage import is_starter, starter_model
from glucofed.physiology.on_board import ACTS_FOR_S
from glucofed.records.channels import Channel
from glucofed.records.timeline import MAX_AHEAD_MIN, Series, Timeline
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.progress import LOGGER
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.posted import Details
from glucofed_client.ward.refreshing import Refresh, RefreshKey

RECENT_MIN = 120


class Basis(NamedTuple):
    record: PatientRecord
    # As it was delivered.
    model: Forecaster
    is_refreshed: bool


@dataclass(eq=False)
class Assessment:
    basis: Basis
    # The patient's latest at the time, and the one that is due instead.
    refresh: Refresh | None
    due_refresh: RefreshKey | None
    # At the time of the last reading.
    situation: Situation
    # The readings of the last `RECENT_MIN`, which is all that a list of patients needs.
    recent: Timeline
    # When a record that was set aside stops lying in the future.
    expires_s: float
    insulin_acts_until_s: int
    _unwatched: tuple[int, Situation] | None = None

    @classmethod
    def of(cls, basis: Basis, refresh: Refresh | None, past: PastForecasts) -> Self:
        timeline = basis.record.timeline()
        key = RefreshKey.of(basis.model, timeline) if basis.is_refreshed and len(timeline.glucose) else None
        # Until its turn comes, the model's earlier refresh answers.
        usable = refresh if key and refresh and refresh.key.model is basis.model else None
        situation = situation_of(basis.model, usable, with_latest_intakes(timeline), basis.record.posted.details, past)
        due_s = timeline.future.first_s - MAX_AHEAD_MIN * MINUTE_S if timeline.future else 0
        return cls(
            basis,
            refresh,
            None if usable and usable.key == key else key,
            situation,
            _recent(timeline),
            due_s if due_s > time.time() else math.inf,
            max(timeline[Channel.BOLUS].time_s[-1:].tolist(), default=0) + ACTS_FOR_S,
        )

    def seen_at(self, now: datetime) -> tuple[Situation, Situation]:
        """As it is to be shown, and with all that its badges rest on."""
        is_clock_ahead = self.recent.future is not None and self.recent.future.is_clock_ahead
        situation = self.situation.seen_at(now, is_clock_ahead)
        if situation.status == "live":
            return situation, situation
        # This changes with each minute, for as long as a bolus is acting.
        now_s, record, held = int(now.timestamp()), self.basis.record, self._unwatched
        minute = min(now_s, self.insulin_acts_until_s) // MINUTE_S
        if held is None or held[0] != minute:
            held = minute, without_live_sensor(self.situation, record.timeline(), record.posted.details, now_s)
            self._unwatched = held
        return held[1].seen_at(now, is_clock_ahead), held[1]

    @cached_property
    def summary(self) -> GlucoseSummary | None:
        return glucose_summary(self.basis.record.timeline().last_days(MIN_DAYS)) if len(self.recent.glucose) else None

    @cached_property
    def glycaemia(self) -> Glycaemia | None:
        """The summary with events and the daily profile, which take far longer to compute."""
        return glycaemia(self.basis.record.timeline().last_days(MIN_DAYS)) if len(self.recent.glucose) else None


def situation_of(
    model: Forecaster, refresh: Refresh | None, timeline: Timeline, details: Details, past: PastForecasts | None = None
) -> Situation:
    try:
        if not (refresh and refresh.is_adapted):
            return assess(model, is_starter(model), timeline, details, past=past)
        midnight = timeline.to_datetime(refresh.key.midnight_s)
        found = assess(refresh.model, is_starter(model), timeline, details, past=past)
        return found.model_copy(update={"refreshed": midnight})
    except Exception:
        if model is starter_model() and not (refresh and refresh.is_adapted):
            raise
        # One faulty model must not break the ward page. The result names the model that was used.
        LOGGER.exception("The model of %s failed, so the starter model is used instead.", timeline.patient)
        return assess(starter_model(), True, timeline, details)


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


def _recent(timeline: Timeline) -> Timeline:
    """A copy, since a part would keep the whole in memory."""
    if not len(timeline.glucose):
        return replace(timeline, channels={})
    last = replace(timeline, channels={Channel.GLUCOSE: timeline.glucose}).last_days(RECENT_MIN * MINUTE_S / DAY_S)
    glucose = Series(last.glucose.time_s.copy(), last.glucose.value.copy())
    return replace(last, channels={Channel.GLUCOSE: glucose}, flags=Series())
