"""A patient's refreshed model for one day. It follows from their model and records, so nothing is stored."""

from dataclasses import dataclass
from typing import Self

from glucofed.models.base import Forecaster
from glucofed.personalization.refresh import day_start_s, refreshed
from glucofed.records.timeline import Timeline
from glucofed.utils.progress import LOGGER


@dataclass(frozen=True)
class RefreshKey:
    """A new model, a new day, or a late upload for an earlier day each call for a new refresh."""

    model: Forecaster
    midnight_s: int
    records_before: tuple[object, ...]

    @classmethod
    def of(cls, model: Forecaster, timeline: Timeline) -> Self:
        """For the day of the last reading."""
        midnight_s = int(day_start_s(timeline, timeline.glucose.time_s[-1:])[0])
        return cls(model, midnight_s, timeline.fingerprint(midnight_s))


@dataclass(frozen=True)
class Refresh:
    key: RefreshKey
    model: Forecaster

    @classmethod
    def of(cls, key: RefreshKey, timeline: Timeline) -> Self:
        try:
            return cls(key, refreshed(key.model, timeline, key.midnight_s))
        except Exception:
            LOGGER.exception("Refreshing the model of %s failed, so it is used as it was delivered.", timeline.patient)
            return cls(key, key.model)

    @property
    def is_adapted(self) -> bool:
        return self.model is not self.key.model
