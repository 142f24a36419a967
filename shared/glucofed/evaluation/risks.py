"""Whether the stated risks of a low and a high come true as often as they say."""

from itertools import product
from typing import Literal

import numpy as np

from glucofed.config.settings import Settings
from glucofed.features.windows import TARGET_TOLERANCE_S
from glucofed.models.prediction import RISK_WITHIN_MIN, Prediction
from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Arrays, Shapes

RiskEvent = Literal["low", "high"]
EVENTS: tuple[RiskEvent, ...] = ("low", "high")
BAND_EDGES = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9])
BAND_COUNT = len(BAND_EDGES) + 1
# For each event, time and band of risk: the forecasts, the sum of their risks, and those that came true.
RISK_SHAPES: Shapes = {"risk_bands": (len(EVENTS) * len(RISK_WITHIN_MIN), BAND_COUNT, 3)}


class Band(Settings):
    forecasts: int
    stated: float
    observed: float


class Reliability(Settings):
    """Pooled over patients: in each band of risk, its mean and the share of forecasts that the event followed."""

    event: RiskEvent
    within_min: int
    bands: list[Band]


def risk_totals(prediction: Prediction) -> Arrays:
    windows, glucose = prediction.windows, prediction.windows.timeline.glucose
    sides = ((prediction.low_risk, glucose.value < LOW_MG_DL), (prediction.high_risk, glucose.value > HIGH_MG_DL))
    tables = []
    for (risks, beyond), (column, within_min) in product(sides, enumerate(RISK_WITHIN_MIN)):
        recorded = windows.is_recorded_for(within_min * MINUTE_S)
        origin_s, risk, running = windows.origin_s[recorded], risks[recorded, column], np.append(0, np.cumsum(beyond))
        end_s = origin_s + within_min * MINUTE_S + TARGET_TOLERANCE_S
        happened = running[glucose.count_until(end_s)] > running[glucose.count_until(origin_s)]
        band = np.searchsorted(BAND_EDGES, risk)
        tables.append(np.column_stack([np.bincount(band, each, BAND_COUNT) for each in (None, risk, happened)]))
    return {"risk_bands": np.array(tables, float)}


def reliabilities(totals: Arrays) -> list[Reliability]:
    return [
        Reliability(
            event=event,
            within_min=within_min,
            bands=[
                Band(forecasts=round(count), stated=stated / count, observed=round(happened) / round(count))
                for count, stated, happened in table.tolist()
                if round(count)
            ],
        )
        for (event, within_min), table in zip(product(EVENTS, RISK_WITHIN_MIN), totals["risk_bands"], strict=True)
    ]
