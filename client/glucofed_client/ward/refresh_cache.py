"""A patient's refreshed model for one day. It follows from their model and records, so nothing is stored."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

from glucofed.models.base import Forecaster
from glucofed.models.refresh import day_start_s, refreshed
from glucofed.records.timeline import Timeline
from glucofed.utils.progress import LOGGER
from glucofed_client.storage.scratch import Scratch


@dataclass(frozen=True)
class RefreshKey:
    """A new model, a new day, or a late upload for an earlier day each call for a new refresh."""

    model: Forecaster
    midnight_s: int
    records_before: tuple[tuple[int, float], ...]

    @classmethod
    def of(cls, model: Forecaster, timeline: Timeline) -> Self:
        midnight_s = int(day_start_s(timeline, timeline.glucose.time_s[-1:])[0])
        before = (series for series in timeline.until(midnight_s).channels.values() if len(series))
        return cls(model, midnight_s, tuple((len(series), float(series.value.sum())) for series in before))


@dataclass(frozen=True)
class Refresh:
    key: RefreshKey
    model: Forecaster

    @property
    def is_adapted(self) -> bool:
        return self.model is not self.key.model


class RefreshCache:
    """Refreshes run one at a time. A whole ward is due at a start and at midnight, so callers need not wait."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._latest: dict[str, Refresh] = {}
        self._refreshing = threading.Lock()
        # One thread does them all, since the allocator would keep each calling thread's freed arrays for that thread.
        self._worker = ThreadPoolExecutor(1)

    def earlier(self, model: Forecaster, patient: str) -> Refresh | None:
        """The model's last refresh for the patient, which may be out of date."""
        latest = self._latest.get(patient)
        return latest if latest and latest.key.model is model else None

    def current(self, model: Forecaster, timeline: Timeline, wait_s: float | None) -> Refresh | None:
        """For the day of the last reading. If it is due, wait this long for a turn, or with None do not try."""
        key = RefreshKey.of(model, timeline)
        if not self._held(key, timeline) and wait_s is not None and self._refreshing.acquire(timeout=wait_s):
            try:
                self._latest[timeline.patient] = self._held(key, timeline) or self._moved(self._computed(key, timeline))
            finally:
                self._refreshing.release()
        return self._held(key, timeline)

    def replayed(self, model: Forecaster, past: Timeline) -> Refresh:
        """For a moment in the past. The result is not kept."""
        if held := self._held(key := RefreshKey.of(model, past), past):
            return held
        with self._refreshing:
            return self._computed(key, past)

    def forget(self, patient: str) -> None:
        self._latest.pop(patient, None)

    def _held(self, key: RefreshKey, timeline: Timeline) -> Refresh | None:
        latest = self._latest.get(timeline.patient)
        return latest if latest and latest.key == key else None

    def _moved(self, refresh: Refresh) -> Refresh:
        return Refresh(refresh.key, self._scratch.moved_model(refresh.model)) if refresh.is_adapted else refresh

    def _computed(self, key: RefreshKey, timeline: Timeline) -> Refresh:
        try:
            return Refresh(key, self._worker.submit(refreshed, key.model, timeline, key.midnight_s).result())
        except Exception:
            LOGGER.exception("Refreshing the model of %s failed, so it is used as it was delivered.", timeline.patient)
            return Refresh(key, key.model)
