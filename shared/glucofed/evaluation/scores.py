"""Scores that add up. Each patient's figures are summed, and the sum over the count is the mean over patients."""

import numpy as np
import pandas as pd

from glucofed.arrays import Arrays, Floats, Ints, nest, unnest
from glucofed.evaluation.grids import ZONES, clarke_zones, parkes_zones
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.forecaster import Variant
from glucofed.settings import Settings

OWN_ARX = ("arx", "local")


class Score(Settings):
    """One model at one horizon. Errors are in mg/dL, and each figure is the mean over patients."""

    model: str
    variant: Variant
    horizon_min: int
    patients: int
    points: int
    rmse: float
    mae: float
    mard_percent: float
    coverage_percent: float
    clarke_percent: dict[str, float]
    parkes_percent: dict[str, float]
    patients_beating_own_arx: int


def rmse_by_patient(predictions: pd.DataFrame) -> "pd.Series[float]":
    """Indexed by model, variant, horizon and patient."""
    keys = [predictions[name] for name in ("model", "variant", "horizon_min", "patient")]
    return ((predictions.forecast - predictions.actual) ** 2).groupby(keys, sort=False).mean() ** 0.5


def score_totals(predictions: pd.DataFrame) -> Arrays:
    """One patient's share of the scores, from predictions that include their own ARX."""
    figures = {
        key: _figures(rows) for key, rows in predictions.groupby(["model", "variant", "horizon_min"], sort=False)
    }
    for (_, _, horizon_min), own in figures.items():
        own["patients_beating_own_arx"] = np.asarray(own["rmse"] < figures[*OWN_ARX, horizon_min]["rmse"], float)
    return nest({"/".join(map(str, key)): own for key, own in figures.items()})


def mean_scores(totals: Arrays, patients: int) -> list[Score]:
    scores = []
    for group in dict.fromkeys(name.rpartition("/")[0] for name in totals):
        model, variant, horizon_min = group.split("/")
        sums = unnest(totals, group)
        fields = {
            "model": model,
            "variant": variant,
            "horizon_min": horizon_min,
            "patients": patients,
            **{name: round(float(sums[name])) for name in ("points", "patients_beating_own_arx")},
            **{name: float(sums[name]) / patients for name in ("rmse", "mae", "mard_percent", "coverage_percent")},
            **{
                name: dict(zip(ZONES, (sums[name] / patients).tolist(), strict=True))
                for name in ("clarke_percent", "parkes_percent")
            },
        }
        scores.append(Score.model_validate(fields))
    return sorted(scores, key=lambda score: SCORED_HORIZONS_MIN.index(score.horizon_min))


def _figures(rows: pd.DataFrame) -> Arrays:
    actual, forecast = rows.actual.to_numpy(), rows.forecast.to_numpy()
    error = np.abs(forecast - actual)
    figures = {
        "points": len(rows),
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": error.mean(),
        "mard_percent": 100 * np.mean(error / actual),
        "coverage_percent": 100 * rows.actual.between(rows.lower, rows.upper).mean(),
        "clarke_percent": _zone_percent(clarke_zones(actual, forecast)),
        "parkes_percent": _zone_percent(parkes_zones(actual, forecast)),
    }
    return {name: np.asarray(value, float) for name, value in figures.items()}


def _zone_percent(zones: Ints) -> Floats:
    return 100 * (zones[:, None] == np.arange(len(ZONES))).mean(axis=0)
