"""Judging a candidate against the model in use, on forecasts that neither has learnt from."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from glucofed.config.settings import Settings
from glucofed.features.split import MIN_WINDOWS
from glucofed.features.windows import SCORED_COLUMNS, SCORED_HORIZONS_MIN, Windows, by_scored_horizon
from glucofed.models.accuracy import rmse
from glucofed.models.base import Forecaster
from glucofed.models.calibration import TAIL_SHARE
from glucofed.models.prediction import predict
from glucofed.records.channels import LOW_MG_DL
from glucofed.records.units import DAY_S
from glucofed.utils.arrays import Floats

RECENT_S = 28 * DAY_S
NOMINAL_COVERAGE_PERCENT = 100 * (1 - 2 * TAIL_SHARE)
# Coverage is clearly worse when it lies this many points further from the nominal one.
COVERAGE_MARGIN_PERCENT = 5.0
# The error before lows is that of these horizons, where the reading turned out low.
IS_BEFORE_LOW = np.isin(SCORED_HORIZONS_MIN, (30, 60))
# It is clearly worse when it is higher by both this share and this amount, over at least so many forecasts.
LOW_MARGIN_SHARE, LOW_MARGIN_MG_DL, MIN_LOW_POINTS = 0.2, 3.0, 24

Verdict = Literal["better", "error", "coverage", "lows"]


class RecentScore(Settings):
    # The geometric mean of `rmse_mg_dl`, in which each horizon counts alike however large its errors are.
    error_mg_dl: float
    rmse_mg_dl: dict[int, float]
    coverage_percent: float
    low_points: int
    low_rmse_mg_dl: float | None


class Comparison(Settings):
    days: float
    candidate: RecentScore
    # The model that was in use at the time.
    incumbent: RecentScore

    @property
    def verdict(self) -> Verdict:
        """The first test that the candidate fails, if it fails any."""
        new, old = self.candidate, self.incumbent
        if new.error_mg_dl >= old.error_mg_dl:
            return "error"
        new_miss, old_miss = (abs(each.coverage_percent - NOMINAL_COVERAGE_PERCENT) for each in (new, old))
        if new_miss > old_miss + COVERAGE_MARGIN_PERCENT:
            return "coverage"
        new_low, old_low = new.low_rmse_mg_dl or 0, old.low_rmse_mg_dl or 0
        if new.low_points >= MIN_LOW_POINTS and new_low - old_low > max(LOW_MARGIN_SHARE * old_low, LOW_MARGIN_MG_DL):
            return "lows"
        return "better"


def unseen_windows(test: Windows, learnt_until_s: int | None) -> Windows | None:
    """The end of the test part, after all that the model in use has learnt from. None if too little is left."""
    recent = test.select(test.origin_s > max(test.origin_s[-1] - RECENT_S, learnt_until_s or -np.inf))
    if len(recent) and np.isfinite(recent.actual_mg_dl[:, SCORED_COLUMNS]).sum(axis=0).min() >= MIN_WINDOWS["test"]:
        return recent
    return None


def recent_score(model: Forecaster, windows: Windows) -> RecentScore | None:
    """None if a forecast is not a number."""
    prediction, actual = predict(model, windows), windows.actual_mg_dl[:, SCORED_COLUMNS]
    forecast, lower, upper = (
        each[:, SCORED_COLUMNS] for each in (prediction.glucose_mg_dl, prediction.lower_mg_dl, prediction.upper_mg_dl)
    )
    if not np.isfinite(forecast).all():
        return None
    is_covered = ((lower <= actual) & (actual <= upper))[np.isfinite(actual)]
    low_errors = (forecast - actual)[(actual < LOW_MG_DL) & IS_BEFORE_LOW]
    return _score(rmse(actual, forecast), 100 * is_covered.mean(), len(low_errors), np.square(low_errors).sum())


def across_patients(comparisons: Sequence[Comparison]) -> Comparison | None:
    """Every patient counts alike. Lows are pooled, since some patients have none."""

    def pooled(scores: Sequence[RecentScore]) -> RecentScore:
        return _score(
            np.mean([list(each.rmse_mg_dl.values()) for each in scores], axis=0),
            float(np.mean([each.coverage_percent for each in scores])),
            sum(each.low_points for each in scores),
            sum(each.low_points * (each.low_rmse_mg_dl or 0) ** 2 for each in scores),
        )

    if not comparisons:
        return None
    return Comparison(
        days=sum(each.days for each in comparisons),
        candidate=pooled([each.candidate for each in comparisons]),
        incumbent=pooled([each.incumbent for each in comparisons]),
    )


def _score(rmse_mg_dl: Floats, coverage_percent: float, low_points: int, low_squares: float) -> RecentScore:
    return RecentScore(
        error_mg_dl=np.prod(rmse_mg_dl, dtype=float) ** (1 / len(rmse_mg_dl)),
        rmse_mg_dl=by_scored_horizon(rmse_mg_dl),
        coverage_percent=coverage_percent,
        low_points=low_points,
        low_rmse_mg_dl=(low_squares / low_points) ** 0.5 if low_points else None,
    )
