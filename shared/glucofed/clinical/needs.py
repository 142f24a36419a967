"""What makes a patient need attention. None of it depends on their weight."""

from collections.abc import Sequence
from datetime import datetime, timedelta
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

MEASUREMENT_HOLDS = timedelta(minutes=20)
HIGH_KETONE_MMOL_L = 1.5
HOURLY_LOW_RISK = 0.5
EXTREME_MG_DL, LONG_HIGH_MIN = 300, 120


class Measurement(Settings):
    source: MeasuredBy
    time: datetime
    glucose_mg_dl: float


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


def latest_measurements(timeline: Timeline) -> list[Measurement]:
    """The newest last. A sensor lags the blood, so of two that are close in time, both count."""
    channels: dict[MeasuredBy, Channel] = {"sensor": Channel.GLUCOSE, "fingerstick": Channel.FINGERSTICK}
    last = [
        Measurement(source=source, time=timeline.to_datetime(series.time_s[-1]), glucose_mg_dl=series.value[-1])
        for source, channel in channels.items()
        if len(series := timeline[channel])
    ]
    last.sort(key=lambda measured: measured.time)
    return [measured for measured in last if last[-1].time - measured.time <= MEASUREMENT_HOLDS]


def measured_low(latest: Sequence[Measurement]) -> Low | None:
    return next((Low(**dict(measured)) for measured in reversed(latest) if is_low(measured.glucose_mg_dl)), None)


def is_low(glucose_mg_dl: float) -> bool:
    return bool(beyond_limits(np.array(glucose_mg_dl))["low"])


def is_low_expected(lowest_mg_dl: float, risks: Sequence[float | None]) -> bool:
    """Forecasts tend to be too high before a low, so a high risk within 30 or 60 minutes counts too."""
    soon, within_the_hour = (risk or 0 for risk in risks)
    return is_low(lowest_mg_dl) or soon >= ALERT_RISK or within_the_hour >= HOURLY_LOW_RISK


def measured_high(latest: Sequence[Measurement], timeline: Timeline) -> High | None:
    for_min = _over_250_for_min(timeline) if any(measured.source == "sensor" for measured in latest) else 0
    highs = [
        High(**dict(measured), over_250_for_min=for_min)
        for measured in latest
        if round(measured.glucose_mg_dl) > EXTREME_MG_DL or (measured.source == "sensor" and for_min >= LONG_HIGH_MIN)
    ]
    return max(highs, key=lambda high: high.glucose_mg_dl, default=None)


def high_ketones(timeline: Timeline) -> list[Ketone]:
    high = timeline[Channel.KETONE].select(timeline[Channel.KETONE].value > HIGH_KETONE_MMOL_L)
    pairs = zip(high.time_s, high.value, strict=True)
    return [Ketone(time=timeline.to_datetime(time_s), ketone_mmol_l=value) for time_s, value in pairs]


def are_ketones_still_high(timeline: Timeline) -> bool:
    return bool((timeline[Channel.KETONE].value[-1:] > HIGH_KETONE_MMOL_L).any())


def _over_250_for_min(timeline: Timeline) -> int:
    if not beyond_limits(timeline.glucose.value[-1:])["very_high"].any():
        return 0
    glucose = timeline.last_days(MIN_DAYS).glucose
    onsets_s, recoveries_s = events(glucose.time_s, beyond_limits(glucose.value)["very_high"])
    return round((recoveries_s - onsets_s)[recoveries_s == glucose.time_s[-1]].sum() / MINUTE_S)
