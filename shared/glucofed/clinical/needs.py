"""What makes a patient need attention. None of it depends on their weight."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal, get_args

import numpy as np
from pydantic import Field

from glucofed.clinical.glycaemia import MIN_DAYS, beyond_limits
from glucofed.config.settings import Settings
from glucofed.evaluation.alerts import ALERT_RISK
from glucofed.evaluation.events import events
from glucofed.records.channels import Channel
from glucofed.records.timeline import Timeline
from glucofed.records.units import MINUTE_S

Need = Literal["low", "forecast_low", "ketones", "unusual_insulin", "high"]
# The most urgent first.
NEEDS: tuple[Need, ...] = get_args(Need)
# These rest on a look ahead, and the others on a measurement.
FORESEEN: tuple[Need, ...] = ("forecast_low", "unusual_insulin")
MeasuredBy = Literal["sensor", "fingerstick"]

FINGERSTICK_HOLDS_MIN = 20
HIGH_KETONE_MMOL_L = 1.5
HOURLY_LOW_RISK = 0.5
EXTREME_MG_DL, LONG_HIGH_MIN = 300, 120


class Low(Settings):
    """A low that was measured, or else the lowest point of a forecast that goes under 70 mg/dL or is likely to."""

    source: Literal["sensor", "fingerstick", "forecast"]
    time: datetime
    glucose_mg_dl: float


class High(Settings):
    """Glucose that is over 300 mg/dL, or that has been over 250 for two hours."""

    source: MeasuredBy
    time: datetime
    glucose_mg_dl: float
    over_250_for_min: float = Field(description="By the sensor. A dip of under 15 minutes does not end it.")


class Ketone(Settings):
    time: datetime
    ketone_mmol_l: float


def measured_low(timeline: Timeline) -> Low | None:
    lows = [Low(source=by, time=time, glucose_mg_dl=value) for by, time, value in _latest(timeline) if is_low(value)]
    return max(lows, key=lambda low: low.time, default=None)


def is_low(glucose_mg_dl: float) -> bool:
    return bool(beyond_limits(np.array(glucose_mg_dl))["low"])


def is_low_expected(lowest_mg_dl: float, risks: Sequence[float | None]) -> bool:
    """Forecasts tend to be too high before a low, so a high risk within 30 or 60 minutes counts too."""
    soon, within_the_hour = (risk or 0 for risk in risks)
    return is_low(lowest_mg_dl) or soon >= ALERT_RISK or within_the_hour >= HOURLY_LOW_RISK


def measured_high(timeline: Timeline) -> High | None:
    for_min = _over_250_for_min(timeline)
    highs = [
        High(source=by, time=time, glucose_mg_dl=value, over_250_for_min=for_min)
        for by, time, value in _latest(timeline)
        if round(value) > EXTREME_MG_DL or (by == "sensor" and for_min >= LONG_HIGH_MIN)
    ]
    return max(highs, key=lambda high: high.glucose_mg_dl, default=None)


def high_ketones(timeline: Timeline) -> list[Ketone]:
    high = timeline[Channel.KETONE].select(timeline[Channel.KETONE].value > HIGH_KETONE_MMOL_L)
    pairs = zip(high.time_s, high.value, strict=True)
    return [Ketone(time=timeline.to_datetime(time_s), ketone_mmol_l=value) for time_s, value in pairs]


def are_ketones_still_high(timeline: Timeline) -> bool:
    return bool((timeline[Channel.KETONE].value[-1:] > HIGH_KETONE_MMOL_L).any())


def _latest(timeline: Timeline) -> list[tuple[MeasuredBy, datetime, float]]:
    """A sensor lags the blood, so a recent finger stick counts even where the sensor disagrees."""
    since_s = timeline.glucose.time_s[-1] - FINGERSTICK_HOLDS_MIN * MINUTE_S if len(timeline.glucose) else -np.inf
    channels: dict[MeasuredBy, Channel] = {"sensor": Channel.GLUCOSE, "fingerstick": Channel.FINGERSTICK}
    return [
        (by, timeline.to_datetime(series.time_s[-1]), float(series.value[-1]))
        for by, channel in channels.items()
        if len(series := timeline[channel]) and series.time_s[-1] >= since_s
    ]


def _over_250_for_min(timeline: Timeline) -> int:
    if not beyond_limits(timeline.glucose.value[-1:])["very_high"].any():
        return 0
    glucose = timeline.last_days(MIN_DAYS).glucose
    onsets_s, recoveries_s = events(glucose.time_s, beyond_limits(glucose.value)["very_high"])
    return round((recoveries_s - onsets_s)[recoveries_s == glucose.time_s[-1]].sum() / MINUTE_S)
