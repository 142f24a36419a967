"""A patient at their last reading: the trend, the forecast, and what is flagged."""

from datetime import datetime, timedelta
from typing import Any, Literal, Self

from pydantic import Field

from glucofed.clinical.needs import (
    FORESEEN,
    NEEDS,
    High,
    Ketone,
    Low,
    Need,
    are_ketones_still_high,
    high_ketones,
    is_low_expected,
    measured_high,
    measured_low,
)
from glucofed.clinical.severity import Severity, severity
from glucofed.config.settings import Settings
from glucofed.features.recent import TREND_OVER_MIN, trend_mg_dl_per_min
from glucofed.features.windows import HISTORY_MIN, HORIZONS_MIN, unbroken_history_min
from glucofed.forecasting import path_and_risk
from glucofed.models.base import Forecaster, Variant
from glucofed.physiology.habit import EnteredFactors, Factors
from glucofed.physiology.untreated import untreated
from glucofed.records.channels import Channel, Flag
from glucofed.records.quality import dose_warnings
from glucofed.records.timeline import MAX_GAP_MIN, Timeline
from glucofed.utils.arrays import Arrays
from glucofed.utils.notices import RESEARCH_NOTICE
from glucofed.utils.terminal import printable

# A 15-minute sensor may be a little late, but not miss a reading.
STALE_AFTER_MIN = 20
MAX_AHEAD_MIN = 5
KETONE_HOLDS_DAYS = 1
# What could be mistaken for current.
WITHHELD_WHEN_STALE = (
    *("trend_mg_dl_per_min", "severity", "forecast", "risk"),
    *("insulin_on_board_u", "carbs_on_board_g", "if_nothing_is_done"),
)


class Point(Settings):
    horizon_min: int
    time: datetime
    glucose_mg_dl: float
    lower: float | None = Field(description="The lower end of the 90% interval, in mg/dL.")
    upper: float | None


class Risk(Settings):
    within_min: int
    under_70: float | None = Field(description="The probability of a reading under 70 mg/dL.")
    over_180: float | None


class Situation(Settings):
    patient: str
    synthetic: bool = Field(description="Whether this patient, or any that the model was trained on, is synthetic.")
    model: str = Field(description="The model's name, or `starter` for the starter model.")
    variant: Variant
    refreshed: datetime | None = Field(
        None, description="The midnight up to which the site has refitted the model to this patient's readings."
    )
    status: Literal["live", "stale", "past"] = Field("past", description="Only a `live` forecast is current.")
    reason: str | None = Field(None, description="Why there is no forecast.")
    origin: datetime | None = Field(None, description="The time of the last reading.")
    age_min: float | None = None
    current_mg_dl: float | None = Field(None, description="The last reading.")
    sensor_shows: Literal["low", "high"] | None = Field(
        None, description="Set if that reading is beyond the sensor's range."
    )
    trend_mg_dl_per_min: float | None = None
    needs: list[Need] = Field(default_factory=list, description="What needs attention, the most urgent first.")
    low: Low | None = None
    high: High | None = None
    ketone: Ketone | None = Field(None, description="The latest value over 1.5 mmol/L since a day before the origin.")
    severity: Severity | None = Field(None, description="The severity of hyperglycaemia. It needs a weight.")
    forecast: list[Point] | None = None
    risk: list[Risk] | None = None
    insulin_on_board_u: float | None = Field(None, description="Null if no bolus was logged in the last day.")
    carbs_on_board_g: float | None = Field(None, description="Null if no bolus or no meal was logged in the last day.")
    if_nothing_is_done: list[Point] | None = Field(
        None, description="The path from insulin and carbs on board and momentum. It has no interval."
    )
    unusual_insulin: bool = Field(
        False, description="Whether insulin on board is far beyond the habit, and that path goes under 54 mg/dL."
    )
    usual_peak_insulin_u: float | None = Field(None, description="The highest insulin on board of a usual day.")
    factors: Factors | None = Field(None, description="What that path assumes. Never dose by an estimated factor.")
    dose_warnings: list[str] = Field(
        default_factory=list, description="Why some insulin or carbs in the exports were not read, or are in doubt."
    )
    notice: str = RESEARCH_NOTICE

    def seen_at(self, now: datetime) -> Self:
        """Mark the situation as live or stale. A stale one loses everything that could be mistaken for current."""
        if self.origin is None:
            return self.model_copy(update={"status": "stale"})
        age_min = (now - self.origin) / timedelta(minutes=1)
        if -MAX_AHEAD_MIN <= age_min <= STALE_AFTER_MIN:
            return self.model_copy(update={"status": "live", "age_min": age_min})
        reason = f"The last reading is more than {STALE_AFTER_MIN} minutes old."
        if age_min < 0:
            reason = "The last reading lies in the future. Check the clock of the device, and the site's --timezone."
        measured = {
            "low": self.low if "low" in self.needs else None,
            "needs": [need for need in self.needs if need not in FORESEEN],
            "unusual_insulin": False,
        }
        stale = {"status": "stale", "age_min": age_min, "reason": reason}
        return self.model_copy(update=stale | measured | dict.fromkeys(WITHHELD_WHEN_STALE))


def assess(
    model: Forecaster,
    is_starter: bool,
    timeline: Timeline,
    entered: EnteredFactors | None = None,
    weight_kg: float | None = None,
) -> Situation:
    """`weight_kg` takes the place of the last weight on record."""
    recent = timeline.last_days(KETONE_HOLDS_DAYS) if len(timeline.glucose) else timeline
    found: dict[str, Any] = {
        "patient": timeline.patient,
        "synthetic": timeline.synthetic or model.synthetic,
        "model": "starter" if is_starter else model.name,
        "variant": model.variant,
        "dose_warnings": [printable(warning) for warning in dose_warnings(timeline)],
        "high": measured_high(timeline),
        "ketone": next(reversed(high_ketones(recent)), None),
    }
    if len(timeline.glucose):
        found |= _from_last_reading(model, timeline, weight_kg) | _if_nothing_is_done(timeline, entered)
    else:
        found["reason"] = "No sensor readings."
    low = measured_low(recent)
    holds = {
        "low": low,
        "forecast_low": not low and found.get("low"),
        "ketones": are_ketones_still_high(recent),
        "unusual_insulin": found.get("unusual_insulin"),
        "high": found["high"],
    }
    return Situation(**found | {"low": low or found.get("low")}, needs=[need for need in NEEDS if holds[need]])


def _from_last_reading(model: Forecaster, timeline: Timeline, weight_kg: float | None) -> dict[str, Any]:
    origin_s, current, recent = timeline.glucose.time_s[-1:], float(timeline.glucose.value[-1]), timeline.last_days(1)
    origin = timeline.to_datetime(origin_s[0])
    found: dict[str, Any] = {"origin": origin, "current_mg_dl": current}
    for flag, word in ((Flag.LOW, "low"), (Flag.HIGH, "high")):
        if origin_s[0] in recent.flagged_s(flag):
            found["sensor_shows"] = word
    if weight_kg := weight_kg or next(reversed(timeline[Channel.WEIGHT].value), None):
        found["severity"] = severity(current, weight_kg)
    if (history_min := unbroken_history_min(recent)[-1]) >= TREND_OVER_MIN:
        found["trend_mg_dl_per_min"] = trend_mg_dl_per_min(recent, origin_s)[0]
    if history_min < HISTORY_MIN:
        reason = (
            f"A forecast needs {HISTORY_MIN} minutes of readings with no gap over {MAX_GAP_MIN} minutes or jump of "
            f"the clock, and there are {history_min:.0f}."
        )
        return found | {"reason": reason}

    path_rows, risk_rows = map(_rows, path_and_risk(model, timeline))
    path = [Point(**row, time=origin + timedelta(minutes=row["horizon_min"])) for row in path_rows]
    risks = [Risk(**row) for row in risk_rows]
    lowest = min(path, key=lambda point: point.glucose_mg_dl)
    if is_low_expected(lowest.glucose_mg_dl, [risk.under_70 for risk in risks]):
        found["low"] = Low(source="forecast", time=lowest.time, glucose_mg_dl=lowest.glucose_mg_dl)
    return found | {"forecast": path, "risk": risks}


def _if_nothing_is_done(timeline: Timeline, entered: EnteredFactors | None) -> dict[str, Any]:
    if (found := untreated(timeline, entered or EnteredFactors())) is None:
        return {}
    origin = timeline.to_datetime(timeline.glucose.time_s[-1])
    path = [
        Point(horizon_min=ahead, time=origin + timedelta(minutes=ahead), glucose_mg_dl=value, lower=None, upper=None)
        for ahead, value in zip(HORIZONS_MIN.tolist(), found.glucose_mg_dl.tolist(), strict=True)
    ]
    return {
        "insulin_on_board_u": found.insulin_on_board_u,
        "carbs_on_board_g": found.carbs_on_board_g,
        "if_nothing_is_done": path,
        "unusual_insulin": found.is_insulin_unusual,
        "usual_peak_insulin_u": None if found.habit.is_peak_assumed else found.habit.peak_u,
        "factors": found.habit.factors,
    }


def _rows(columns: Arrays) -> list[dict[str, Any]]:
    """The table's rows, with None in place of NaN, which JSON lacks."""
    return [
        {title: cell if cell == cell else None for title, cell in zip(columns, row, strict=True)}
        for row in zip(*(column.tolist() for column in columns.values()), strict=True)
    ]
