"""Scores that add up. Each patient's figures are summed, and the sum over the count is the mean over patients."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import ConfigDict, Field

from glucofed.config.settings import Settings
from glucofed.evaluation.grids import GRIDS, ZONES, zone_percent
from glucofed.features.windows import SCORED_COLUMNS, SCORED_HORIZONS_MIN
from glucofed.models.accuracy import mae, mard_percent, rmse
from glucofed.models.base import Forecaster, Variant
from glucofed.models.prediction import Prediction
from glucofed.models.spec import ModelSpec
from glucofed.records.channels import LOW_MG_DL
from glucofed.utils.arrays import Arrays, Floats, Mask, Shapes

HEADLINE_HORIZON_MIN = 60
Scored = tuple[str, Variant]
PERSISTENCE: Scored = ("persistence", "local")
OWN_ARX: Scored = ("arx", "local")
# What a patient has without any federation: the starter model, personalised on their own data.
STAYING_OUT: Scored = ("starter", "local")
# The run's own model, as a patient would have it without a federation.
ALONE: Scored = ("alone", "local")
SHARED_VARIANTS: tuple[Variant, ...] = ("global", "personal")

COUNTS = ("points", "low_points", "patients_beating_own_arx")
MEANS = ("rmse", "mae", "mard_percent", "coverage_percent")
LOW_TOTALS = ("low_error", "low_squared_error")
ZONE_SHARES = tuple(f"{grid}_percent" for grid in GRIDS)


class OwnArx(ModelSpec):
    """The baseline that each patient fits alone. Only its settings can be changed."""

    model_config = ConfigDict(from_attributes=True)

    name: Literal["arx"]
    members: tuple[()] = ()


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
    # These cover readings under 70 mg/dL, pooled over patients since some have none. The bias is forecast - actual.
    low_points: int
    low_rmse: float | None
    low_bias: float | None
    clarke_percent: dict[str, float]
    parkes_percent: dict[str, float]
    # Empty if version 0.1.0 made the evaluation.
    dts_percent: dict[str, float] = Field(default_factory=dict)
    patients_beating_own_arx: int


class NoisedScore(Settings):
    """All that leaves the sites under differential privacy."""

    model: str
    variant: Variant
    horizon_min: int
    rmse: float
    rmse_noise_sd: float
    # False if the noise is so large that `rmse` says nothing.
    is_known: bool = True


def rmse_by_patient(predictions: pd.DataFrame) -> "pd.Series[float]":
    """Indexed by model, variant, horizon and patient."""
    squares = predictions.assign(square=np.square(predictions.forecast.to_numpy() - predictions.actual.to_numpy()))
    return squares.groupby(["model", "variant", "horizon_min", "patient"], sort=False).square.mean() ** 0.5


def coverage_by_horizon(predictions: pd.DataFrame) -> dict[int, float]:
    *bounded, horizon_min = (predictions[name].to_numpy() for name in ("actual", "lower", "upper", "horizon_min"))
    covered = _is_covered(*bounded)
    return {int(horizon): 100 * covered[horizon_min == horizon].mean() for horizon in np.unique(horizon_min)}


def _is_covered(actual: Floats, lower: Floats, upper: Floats) -> Mask:
    return (lower <= actual) & (actual <= upper)


def scored_models(model: Forecaster, staying_out: bool, alone: bool = False) -> list[Scored]:
    shared: list[Scored] = [(each.name, variant) for each in model.family() for variant in SHARED_VARIANTS]
    return [PERSISTENCE, OWN_ARX, *[STAYING_OUT] * staying_out, *[ALONE] * alone, *shared]


def total_shapes(scored: Sequence[Scored]) -> Shapes:
    table = (len(scored), len(SCORED_HORIZONS_MIN))
    return dict.fromkeys((*COUNTS, *MEANS, *LOW_TOTALS), table) | dict.fromkeys(ZONE_SHARES, (*table, len(ZONES)))


def score_totals(predictions: Sequence[Prediction], scored: Sequence[Scored]) -> Arrays:
    """One patient's share of the scores: for each figure, a table of models by horizons."""
    paths = np.array([(each.glucose_mg_dl, each.lower_mg_dl, each.upper_mg_dl) for each in predictions], float)
    by_horizon = []
    for actual, column in zip(predictions[0].windows.scored_actual_mg_dl.T, SCORED_COLUMNS, strict=True):
        known = np.isfinite(actual)
        by_horizon.append(_figures(actual[known], *paths[:, :, known, column].swapaxes(0, 1)))
    totals = {name: np.stack([figures[name] for figures in by_horizon], axis=1) for name in by_horizon[0]}
    return totals | {"patients_beating_own_arx": (totals["rmse"] < totals["rmse"][scored.index(OWN_ARX)]).astype(float)}


def mean_scores(totals: Arrays, patients: int, scored: Sequence[Scored]) -> list[Score]:
    scores = []
    for column, horizon_min in enumerate(SCORED_HORIZONS_MIN):
        for row, (model, variant) in enumerate(scored):
            sums = {name: totals[name][row, column] for name in total_shapes(scored) if name in totals}
            lows = round(float(sums["low_points"]))
            figures: dict[str, Any] = {
                **{name: round(float(sums[name])) for name in COUNTS},
                **{name: float(sums[name]) / patients for name in MEANS},
                "low_rmse": float(np.sqrt(sums["low_squared_error"] / lows)) if lows else None,
                "low_bias": float(sums["low_error"] / lows) if lows else None,
            }
            for name in sums.keys() & ZONE_SHARES:
                figures[name] = dict(zip(ZONES, (sums[name] / patients).tolist(), strict=True))
            scores.append(Score(model=model, variant=variant, horizon_min=horizon_min, patients=patients, **figures))
    return scores


def _figures(actual: Floats, forecasts: Floats, lower: Floats, upper: Floats) -> Arrays:
    """At one horizon. All but `actual` have a row for each model, and so has each figure."""
    low_errors = (forecasts - actual)[:, actual < LOW_MG_DL]
    figures = {
        "points": [len(actual)] * len(forecasts),
        "rmse": [rmse(actual, each) for each in forecasts],
        "mae": [mae(actual, each) for each in forecasts],
        "mard_percent": [mard_percent(actual, each) for each in forecasts],
        "coverage_percent": 100 * _is_covered(actual, lower, upper).mean(axis=1),
        "low_points": [len(each) for each in low_errors],
        "low_error": low_errors.sum(axis=1),
        "low_squared_error": np.square(low_errors).sum(axis=1),
        **{f"{grid}_percent": [*map(zone_percent, zones(actual, forecasts))] for grid, zones in GRIDS.items()},
    }
    return {name: np.asarray(value, float) for name, value in figures.items()}
