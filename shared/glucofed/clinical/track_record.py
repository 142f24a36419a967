"""How well a model has forecast one patient, on the part of their record that no training has seen."""

from dataclasses import replace
from datetime import datetime

from glucofed.config.settings import Settings
from glucofed.evaluation.alerts import AlertScore, alert_scores, alert_totals
from glucofed.evaluation.grids import parkes_zones, zone_percent
from glucofed.evaluation.predictions import predictions_table
from glucofed.evaluation.scores import coverage_by_horizon
from glucofed.features.split import split_in_time
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.accuracy import rmse, scored_rmse
from glucofed.models.base import Forecaster
from glucofed.models.prediction import predict
from glucofed.models.spec import ModelSpec
from glucofed.records.timeline import Timeline

PERSISTENCE = replace(ModelSpec(name="persistence").untrained(seed=0), variant="local")


class HorizonRecord(Settings):
    horizon_min: int
    points: int
    rmse: float
    persistence_rmse: float
    coverage_percent: float | None
    parkes_ab_percent: float


class TrackRecord(Settings):
    """A model that was never calibrated has no coverage and no alerts."""

    start: datetime
    end: datetime
    horizons: list[HorizonRecord]
    low_events: int
    alerts: AlertScore | None


def track_record(model: Forecaster, timeline: Timeline) -> TrackRecord:
    windows = split_in_time(timeline).test
    prediction = predict(model, windows)
    table, alerts = predictions_table(prediction), alert_scores(alert_totals(prediction))
    coverage = {} if model.tails is None else coverage_by_horizon(table)
    horizons = []
    for horizon_min, persistence_rmse in zip(SCORED_HORIZONS_MIN, scored_rmse(PERSISTENCE, windows), strict=True):
        actual, forecast = table[table.horizon_min == horizon_min][["actual", "forecast"]].to_numpy().T
        horizons.append(
            HorizonRecord(
                horizon_min=horizon_min,
                points=len(actual),
                rmse=float(rmse(actual, forecast)),
                persistence_rmse=persistence_rmse,
                coverage_percent=coverage.get(horizon_min),
                parkes_ab_percent=zone_percent(parkes_zones(actual, forecast))[:2].sum(),
            )
        )
    return TrackRecord(
        start=timeline.to_datetime(windows.origin_s[0]),
        end=timeline.to_datetime(windows.origin_s[-1]),
        horizons=horizons,
        low_events=alerts.low_events,
        alerts=None if model.tails is None else alerts.model,
    )
