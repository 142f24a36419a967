"""All the figures of a patient's report."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from pydantic import Field

from glucofed.clinical.exploration import Exploration, explore
from glucofed.clinical.glycaemia import Glycaemia, glycaemia
from glucofed.clinical.needs import Ketone, high_ketones
from glucofed.clinical.situation import Situation, assess
from glucofed.clinical.track_record import TrackRecord, track_record
from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.features.windows import require_readings
from glucofed.forecasting import known_at
from glucofed.models.base import Forecaster
from glucofed.records.channels import PLAUSIBLE_RANGE, Channel
from glucofed.records.timeline import Timeline

FORMAT = 1


class ReportScope(Settings):
    """The period ends at `at` or the last reading, and goes back `days` or to the first."""

    at: datetime | str | None = None
    days: float | None = Field(None, gt=0)
    weight_kg: float | None = Field(None, ge=PLAUSIBLE_RANGE[Channel.WEIGHT][0], le=PLAUSIBLE_RANGE[Channel.WEIGHT][1])


@dataclass(frozen=True)
class Review:
    period: Timeline
    glycaemia: Glycaemia
    ketones: list[Ketone]
    situation: Situation
    # A string says why there is no track record.
    track_record: TrackRecord | str
    exploration: Exploration

    def figures(self) -> dict[str, Any]:
        """What `glucofed report --json` prints."""
        return {
            "format": FORMAT,
            "patient": self.period.patient,
            "synthetic": self.situation.synthetic,
            **self.glycaemia.model_dump(mode="json"),
            "high_ketones": [ketone.model_dump(mode="json") for ketone in self.ketones],
            "last_reading": self.situation.model_dump(mode="json"),
            "track_record": None if isinstance(self.track_record, str) else self.track_record.model_dump(mode="json"),
            "exploration": self.exploration.model_dump(mode="json"),
        }


def review(model: Forecaster, is_starter: bool, timeline: Timeline, scope: ReportScope) -> Review:
    require_readings(timeline)
    known = timeline if scope.at is None else known_at(timeline, scope.at)
    period = known if scope.days is None else known.last_days(scope.days)
    record: TrackRecord | str
    try:
        # Use the whole record, because the end of a shorter period may be among the model's training days.
        record = track_record(model, timeline)
    except GlucofedError as error:
        record = str(error)
    situation = assess(model, is_starter, known, weight_kg=scope.weight_kg)
    return Review(period, glycaemia(period), high_ketones(period), situation, record, explore(period))
