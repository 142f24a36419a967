"""All that the service holds of one patient. When they leave or are erased, it goes as one."""

import time
from dataclasses import dataclass, field

from glucofed.models.past_forecasts import PastForecasts
from glucofed_client.records.patient import PatientRecord
from glucofed_client.ward.assessment import Assessment, Basis
from glucofed_client.ward.models import WatchedModel
from glucofed_client.ward.refreshing import Refresh, RefreshKey


@dataclass(eq=False)
class PatientState:
    record: PatientRecord
    personal: WatchedModel
    past: PastForecasts = field(default_factory=PastForecasts)
    # The latest of each, which may be out of date.
    refresh: Refresh | None = None
    assessment: Assessment | None = None

    def assessed(self, basis: Basis) -> Assessment | None:
        """If it is up to date."""
        held = self.assessment
        is_current = held and held.basis == basis and held.refresh is self.refresh and time.time() < held.expires_s
        return held if is_current else None

    def assess(self, basis: Basis) -> Assessment:
        """Like the next, it does nothing if another caller has been quicker."""
        found = self.assessment = self.assessed(basis) or Assessment.of(basis, self.refresh, self.past)
        return found

    def refresh_for(self, key: RefreshKey, record: PatientRecord) -> None:
        if self.refresh is None or self.refresh.key != key:
            self.refresh = Refresh.of(key, record.timeline())
