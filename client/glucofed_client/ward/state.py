"""All that the service holds of one patient. When they leave or are erased, it goes as one."""

from dataclasses import dataclass
from functools import cached_property

from glucofed.clinical.glycaemia import MIN_DAYS, GlucoseSummary, Glycaemia, glucose_summary, glycaemia
from glucofed.clinical.situation import Situation
from glucofed.models.base import Forecaster
from glucofed.records.timeline import Timeline
from glucofed_client.records.patient import PatientRecord
from glucofed_client.ward.models import FollowedModel
from glucofed_client.ward.refreshing import Refresh


@dataclass(eq=False)
class Assessment:
    """What follows from one state of a patient's record and model. It is small, since every patient's is held."""

    record: PatientRecord
    # The model as it was delivered, and whether it is refreshed at all.
    basis: tuple[Forecaster, bool]
    refresh: Refresh | None
    is_refresh_due: bool
    # At the time of the last reading.
    situation: Situation
    # The last hours of the timeline, which is all that a list of patients needs.
    recent: Timeline
    # When a record that was set aside stops lying in the future.
    expires_s: float
    insulin_acts_until_s: int
    # Once the sensor has stopped: the situation with the needs as they were at some time since.
    unwatched: tuple[int, Situation] | None = None

    @cached_property
    def summary(self) -> GlucoseSummary | None:
        return glucose_summary(self.record.timeline().last_days(MIN_DAYS)) if len(self.recent.glucose) else None

    @cached_property
    def glycaemia(self) -> Glycaemia | None:
        """The summary with events and the daily profile, which take far longer to compute."""
        return glycaemia(self.record.timeline().last_days(MIN_DAYS)) if len(self.recent.glucose) else None


@dataclass(eq=False)
class PatientState:
    record: PatientRecord
    personal: FollowedModel
    # The latest, which may be out of date.
    refresh: Refresh | None = None
    assessment: Assessment | None = None
