"""A patient at their last reading: the trend, the forecast, and what is flagged."""

from datetime import datetime, timedelta
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, TypeAdapter

from glucofed.clinical.needs import (
    NEEDS,
    High,
    Ketone,
    Low,
    Measurement,
    Need,
    are_ketones_still_high,
    high_ketones,
    is_low_expected,
    latest_measurements,
    measured_high,
    measured_low,
)
from glucofed.clinical.severity import Severity, severity
from glucofed.config.settings import Settings
from glucofed.features.recent import TREND_OVER_MIN, trend_mg_dl_per_min
from glucofed.features.windows import HISTORY_MIN, HORIZONS_MIN, STEP_MIN, unbroken_history_min
from glucofed.forecasting import path_and_risk, tonight
from glucofed.models.base import Forecaster, Variant
from glucofed.models.past_forecasts import PastForecasts
from glucofed.physiology.habit import EnteredFactors, Factors
from glucofed.physiology.untreated import Untreated, untreated, untreated_from
from glucofed.records.channels import HIGH_MG_DL, Channel, Flag
from glucofed.records.quality import dose_warnings, set_aside
from glucofed.records.timeline import MAX_AHEAD_MIN, MAX_GAP_MIN, Timeline
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Arrays, Floats
from glucofed.utils.notices import RESEARCH_NOTICE
from glucofed.utils.terminal import printable

# A 15-minute sensor may be a little late, but not miss a reading.
STALE_AFTER_MIN = 20
KETONE_HOLDS_DAYS = 1
# What could be mistaken for current.
WITHHELD_WHEN_STALE = dict.fromkeys(
    ("trend_mg_dl_per_min", "severity", "forecast", "risk", "night_low_risk", "if_nothing_is_done")
)
NO_INSULIN = {"insulin_on_board_u": None, "carbs_on_board_g": None, "unusual_insulin": False}
CLOCK_AHEAD = "The sensor's readings lie in the future. Check the clock of the device, and the site's time zone."
# An older measurement says nothing of where the path if nothing is done begins.
START_HOLDS = timedelta(hours=3)


class Point(Settings):
    horizon_min: int
    time: datetime
    glucose_mg_dl: float
    lower: float | None = Field(description="The lower end of the 90% interval, in mg/dL.")
    upper: float | None


_PATH = TypeAdapter(list[Point])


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
    last_measurement: Measurement | None = Field(None, description="The newer of the last reading and finger stick.")
    needs: list[Need] = Field(default_factory=list, description="What needs attention, the most urgent first.")
    low: Low | None = None
    high: High | None = None
    ketone: Ketone | None = Field(None, description="The latest value over 1.5 mmol/L since a day before the origin.")
    severity: Severity | None = Field(None, description="The severity of hyperglycaemia. It needs a weight.")
    forecast: list[Point] | None = None
    risk: list[Risk] | None = None
    night_low_risk: float | None = Field(
        None,
        description="The probability of 15 minutes under 70 mg/dL within 7 hours. It is given from 21:00 to 02:00, "
        "after a day of readings.",
    )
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
    set_aside: list[str] = Field(
        default_factory=list, description="Records that are not used, for being dated in the future or cut off."
    )
    notice: str = RESEARCH_NOTICE

    @property
    def untreated_origin(self) -> datetime | None:
        """The time from which insulin on board and the path if nothing is done count."""
        return self.if_nothing_is_done[0].time - timedelta(minutes=STEP_MIN) if self.if_nothing_is_done else None

    def seen_at(self, now: datetime, is_clock_ahead: bool = False) -> Self:
        """Mark the situation as live or stale. A stale one loses everything that could be mistaken for current."""
        age_min = None if self.origin is None else (now - self.origin) / timedelta(minutes=1)
        if age_min is None:
            reason = self.reason
        elif is_clock_ahead or age_min < -MAX_AHEAD_MIN:
            reason = CLOCK_AHEAD
        elif age_min > STALE_AFTER_MIN:
            reason = f"The last reading is more than {STALE_AFTER_MIN} minutes old."
        else:
            return self.model_copy(update={"status": "live", "age_min": age_min})
        since = self.untreated_origin
        is_unusual = self.unusual_insulin and since is not None and now - since <= timedelta(minutes=STALE_AFTER_MIN)
        lapsed = {"forecast_low"} if is_unusual else {"forecast_low", "unusual_insulin"}
        stale = {
            "status": "stale",
            "age_min": age_min,
            "reason": reason,
            "low": self.low if "low" in self.needs else None,
            "needs": [need for need in self.needs if need not in lapsed],
        }
        return self.model_copy(update=stale | WITHHELD_WHEN_STALE | ({} if is_unusual else NO_INSULIN))


def assess(
    model: Forecaster,
    is_starter: bool,
    timeline: Timeline,
    entered: EnteredFactors | None = None,
    weight_kg: float | None = None,
    past: PastForecasts | None = None,
) -> Situation:
    """`weight_kg` takes the place of the last weight on record."""
    recent = timeline.last_days(KETONE_HOLDS_DAYS) if len(timeline.glucose) else timeline
    found: dict[str, Any] = {
        "patient": timeline.patient,
        "synthetic": timeline.synthetic or model.synthetic,
        "model": "starter" if is_starter else model.name,
        "variant": model.variant,
        "dose_warnings": [printable(warning) for warning in dose_warnings(timeline)],
        "set_aside": [printable(warning) for warning in set_aside(timeline)],
        "ketone": next(reversed(high_ketones(recent)), None),
    }
    if len(timeline.glucose):
        path = untreated(timeline, entered or EnteredFactors())
        found |= _from_last_reading(model, timeline, weight_kg, past)
        found |= _if_nothing_is_done(path, timeline, int(timeline.glucose.time_s[-1]))
    else:
        found["reason"] = "No sensor readings."
    return Situation(**_with_needs(found, latest_measurements(timeline), timeline, are_ketones_still_high(recent)))


def without_live_sensor(last: Situation, timeline: Timeline, entered: EnteredFactors, now_s: int) -> Situation:
    """The needs follow the newest measurement of any kind, and the insulin that is on board now."""
    found, latest, newest = dict(last), latest_measurements(timeline), last.last_measurement
    is_pricked = newest is not None and newest.source == "fingerstick"
    if is_pricked or "forecast_low" not in last.needs:
        found["low"] = None
    start_mg_dl: float = HIGH_MG_DL
    if newest is not None and timeline.to_datetime(now_s) - newest.time <= START_HOLDS:
        start_mg_dl = newest.glucose_mg_dl
    origin_s = max([now_s, *timeline[Channel.BOLUS].until(now_s + MAX_AHEAD_MIN * MINUTE_S).time_s[-1:].tolist()])
    path = untreated_from(timeline, entered, origin_s, start_mg_dl, None)
    found |= NO_INSULIN | {"if_nothing_is_done": None} | _if_nothing_is_done(path, timeline, origin_s)
    return Situation(**_with_needs(found, latest[-1:] if is_pricked else latest, timeline, "ketones" in last.needs))


def _with_needs(
    found: dict[str, Any], latest: list[Measurement], timeline: Timeline, has_ketones: bool
) -> dict[str, Any]:
    low, high = measured_low(latest), measured_high(latest, timeline)
    holds = {
        "low": low,
        "forecast_low": not low and found.get("low"),
        "ketones": has_ketones,
        "unusual_insulin": found.get("unusual_insulin"),
        "high": high,
    }
    measured = {"last_measurement": next(reversed(latest), None), "low": low or found.get("low"), "high": high}
    return found | measured | {"needs": [need for need in NEEDS if holds[need]]}


def _from_last_reading(
    model: Forecaster, timeline: Timeline, weight_kg: float | None, past: PastForecasts | None
) -> dict[str, Any]:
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

    columns, risk_columns = path_and_risk(model, timeline, past)
    path = _points(timeline, int(origin_s[0]), columns["glucose_mg_dl"], columns["lower"], columns["upper"])
    risks = [Risk(**row) for row in _rows(risk_columns)]
    lowest = min(path, key=lambda point: point.glucose_mg_dl)
    if is_low_expected(lowest.glucose_mg_dl, [risk.under_70 for risk in risks]):
        found["low"] = Low(source="forecast", time=lowest.time, glucose_mg_dl=lowest.glucose_mg_dl)
    return found | {"forecast": path, "risk": risks, "night_low_risk": tonight(model, timeline)}


def _points(timeline: Timeline, origin_s: int, glucose_mg_dl: Floats, lower: Floats, upper: Floats) -> list[Point]:
    columns: Arrays = {"horizon_min": HORIZONS_MIN, "glucose_mg_dl": glucose_mg_dl, "lower": lower, "upper": upper}
    times = timeline.to_datetimes(origin_s + HORIZONS_MIN * MINUTE_S)
    return _PATH.validate_python([row | {"time": time} for row, time in zip(_rows(columns), times, strict=True)])


def _if_nothing_is_done(found: Untreated | None, timeline: Timeline, origin_s: int) -> dict[str, Any]:
    if found is None:
        return {}
    no_bound = np.full(len(HORIZONS_MIN), np.nan)
    path = _points(timeline, origin_s, found.glucose_mg_dl, no_bound, no_bound)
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
    cells = ([cell if cell == cell else None for cell in column.tolist()] for column in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*cells, strict=True)]
