"""A patient at their last reading: the trend, the forecast, and what is flagged."""

from datetime import datetime, timedelta
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field

from glucofed.clinical.glycaemia import beyond_limits
from glucofed.clinical.severity import Severity, severity
from glucofed.config.settings import Settings
from glucofed.evaluation.alerts import ALERT_RISK
from glucofed.features.recent import TREND_OVER_MIN, trend_mg_dl_per_min
from glucofed.features.windows import HISTORY_MIN, unbroken_history_min
from glucofed.forecasting import forecast
from glucofed.models.base import Forecaster, Variant
from glucofed.records.channels import LOW_MG_DL, Channel
from glucofed.records.quality import dose_warnings
from glucofed.records.timeline import MAX_GAP_MIN, Timeline
from glucofed.records.units import MINUTE_S
from glucofed.utils.notices import RESEARCH_NOTICE
from glucofed.utils.terminal import printable

# A 15-minute sensor may be a little late, but not miss a reading.
STALE_AFTER_MIN = 20
MAX_AHEAD_MIN = 5
HIGH_KETONE_MMOL_L = 1.5
KETONE_HOLDS_DAYS = 1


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


class Low(Settings):
    """A low that was measured, or else the lowest point of a forecast that goes under 70 mg/dL or is likely to."""

    source: Literal["sensor", "fingerstick", "forecast"]
    time: datetime
    glucose_mg_dl: float


class Ketone(Settings):
    time: datetime
    ketone_mmol_l: float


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
    trend_mg_dl_per_min: float | None = None
    low: Low | None = None
    ketone: Ketone | None = Field(None, description="The latest value over 1.5 mmol/L since a day before the origin.")
    severity: Severity | None = Field(None, description="The severity of hyperglycaemia. It needs a weight.")
    forecast: list[Point] | None = None
    risk: list[Risk] | None = None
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
        withheld = dict.fromkeys(("trend_mg_dl_per_min", "severity", "forecast", "risk"))
        measured_low = self.low if self.low and self.low.source != "forecast" else None
        return self.model_copy(
            update={"status": "stale", "age_min": age_min, "reason": reason, "low": measured_low, **withheld}
        )


def assess(model: Forecaster, is_starter: bool, timeline: Timeline, weight_kg: float | None = None) -> Situation:
    """`weight_kg` takes the place of the last weight on record."""
    found: dict[str, Any] = {
        "patient": timeline.patient,
        "synthetic": timeline.synthetic or model.synthetic,
        "model": "starter" if is_starter else model.name,
        "variant": model.variant,
        "dose_warnings": [printable(warning) for warning in dose_warnings(timeline)],
    }
    recent = timeline.last_days(KETONE_HOLDS_DAYS) if len(timeline.glucose) else timeline
    found |= {"low": _measured_low(recent), "ketone": next(reversed(high_ketones(recent)), None)}
    if not len(glucose := timeline.glucose):
        return Situation(**found, reason="No sensor readings.")
    origin_s, current = int(glucose.time_s[-1]), float(glucose.value[-1])
    found |= {"origin": timeline.to_datetime(origin_s), "current_mg_dl": current}
    if weight_kg := weight_kg or next(reversed(timeline[Channel.WEIGHT].value), None):
        found["severity"] = severity(current, weight_kg)
    if (history_min := unbroken_history_min(recent)[-1]) >= TREND_OVER_MIN:
        found["trend_mg_dl_per_min"] = trend_mg_dl_per_min(recent, np.array([origin_s]))[0]
    if history_min < HISTORY_MIN:
        reason = (
            f"A forecast needs {HISTORY_MIN} minutes of readings with no gap over {MAX_GAP_MIN} minutes or jump of "
            f"the clock, and there are {history_min:.0f}."
        )
        return Situation(**found, reason=reason)

    result = forecast(model, timeline)
    path = [Point(**row, time=result.origin + timedelta(minutes=row["horizon_min"])) for row in _rows(result.path)]
    risks = [Risk(**row) for row in _rows(result.risk)]
    found["low"] = found["low"] or _forecast_low(path, risks)
    return Situation(**found, forecast=path, risk=risks)


def high_ketones(timeline: Timeline) -> list[Ketone]:
    high = timeline[Channel.KETONE].select(timeline[Channel.KETONE].value > HIGH_KETONE_MMOL_L)
    pairs = zip(high.time_s, high.value, strict=True)
    return [Ketone(time=timeline.to_datetime(time_s), ketone_mmol_l=value) for time_s, value in pairs]


def _measured_low(timeline: Timeline) -> Low | None:
    """A sensor lags the blood, so a recent finger stick counts even where the sensor disagrees."""
    since_s = timeline.glucose.time_s[-1] - STALE_AFTER_MIN * MINUTE_S if len(timeline.glucose) else -np.inf
    lows = [
        Low(source=source, time=timeline.to_datetime(series.time_s[-1]), glucose_mg_dl=series.value[-1])
        for source, series in (("sensor", timeline.glucose), ("fingerstick", timeline[Channel.FINGERSTICK]))
        if len(series) and series.time_s[-1] >= since_s and beyond_limits(series.value[-1:])["low"][0]
    ]
    return max(lows, key=lambda low: low.time, default=None)


def _forecast_low(path: list[Point], risks: list[Risk]) -> Low | None:
    """Forecasts tend to be too high before a low, so a high risk of one counts as a forecast low too."""
    lowest = min(path, key=lambda point: point.glucose_mg_dl)
    soon, within_the_hour = (risk.under_70 or 0 for risk in risks)
    if lowest.glucose_mg_dl >= LOW_MG_DL and soon < ALERT_RISK and within_the_hour < 0.5:
        return None
    return Low(source="forecast", time=lowest.time, glucose_mg_dl=lowest.glucose_mg_dl)


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The table's rows, with None in place of NaN, which JSON lacks."""
    titles = list(table.columns)
    return [
        {title: cell if cell == cell else None for title, cell in zip(titles, row, strict=True)}
        for row in table.to_numpy().tolist()
    ]
