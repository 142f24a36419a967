"""Judging a candidate against the model in use, on forecasts that neither has learnt from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from glucofed.config.settings import Settings
from glucofed.evaluation.dose_response import rises_with_insulin
from glucofed.features.split import MIN_WINDOWS
from glucofed.features.windows import SCORED_COLUMNS, SCORED_HORIZONS_MIN, Windows, by_scored_horizon
from glucofed.models.accuracy import rmse
from glucofed.models.base import Forecaster
from glucofed.models.calibration import TAIL_SHARE
from glucofed.models.prediction import Prediction, predict
from glucofed.models.storage import starter_model
from glucofed.records.channels import LOW_MG_DL
from glucofed.records.units import DAY_S
from glucofed.utils.arrays import Floats
from glucofed_client.adoption.gains import PairedGain, gain_probabilities, paired_gain

RECENT_S = 28 * DAY_S
MIN_GAIN_PROBABILITY = 0.7
NOMINAL_COVERAGE_PERCENT = 100 * (1 - 2 * TAIL_SHARE)
# Coverage is clearly worse when it lies this many points further from the nominal one.
COVERAGE_MARGIN_PERCENT = 5.0
# The error before lows is that of these horizons, where the reading turned out low.
IS_BEFORE_LOW = np.isin(SCORED_HORIZONS_MIN, (30, 60))
# It is clearly worse when it is higher by both this share and this amount, over at least so many forecasts.
LOW_MARGIN_SHARE, LOW_MARGIN_MG_DL, MIN_LOW_POINTS = 0.2, 3.0, 24

Verdict = Literal["better", "insulin", "error", "chance", "coverage", "lows"]


class RecentScore(Settings):
    # The geometric mean of `rmse_mg_dl`, in which each horizon counts alike however large its errors are.
    error_mg_dl: float
    rmse_mg_dl: dict[int, float]
    coverage_percent: float
    low_points: int
    low_rmse_mg_dl: float | None


class ModelComparison(Settings):
    days: float
    candidate: RecentScore
    # The model that was in use at the time.
    incumbent: RecentScore
    # None in a history of format 1, where any lower error counted.
    gain_probability: float | None = None
    # Whether an added bolus raised the candidate's forecast, for any of the site's patients.
    rises_with_insulin: bool = False

    @property
    def has_lower_error(self) -> bool:
        return self.candidate.error_mg_dl < self.incumbent.error_mg_dl

    @property
    def verdict(self) -> Verdict:
        """The first test that the candidate fails, if it fails any."""
        if self.rises_with_insulin:
            return "insulin"
        new, old = self.candidate, self.incumbent
        probability = self.gain_probability
        is_gain = self.has_lower_error if probability is None else probability >= MIN_GAIN_PROBABILITY
        if not is_gain:
            return "chance" if self.has_lower_error else "error"
        new_miss, old_miss = (abs(each.coverage_percent - NOMINAL_COVERAGE_PERCENT) for each in (new, old))
        if new_miss > old_miss + COVERAGE_MARGIN_PERCENT:
            return "coverage"
        new_low, old_low = new.low_rmse_mg_dl or 0, old.low_rmse_mg_dl or 0
        if new.low_points >= MIN_LOW_POINTS and new_low - old_low > max(LOW_MARGIN_SHARE * old_low, LOW_MARGIN_MG_DL):
            return "lows"
        return "better"


@dataclass(frozen=True)
class Trial:
    """What one patient's readings say. It becomes a `ModelComparison` beside those of the site's other patients."""

    days: float
    candidate: RecentScore
    incumbent: RecentScore
    gain: PairedGain
    rises_with_insulin: bool = False


def unseen_windows(test: Windows, learnt_until_s: int | None) -> Windows | None:
    """The end of the test part, after all that the model in use has learnt from. None if too little is left."""
    recent = test.select(test.origin_s > max(test.origin_s[-1] - RECENT_S, learnt_until_s or -np.inf))
    if len(recent) and np.isfinite(recent.actual_mg_dl[:, SCORED_COLUMNS]).sum(axis=0).min() >= MIN_WINDOWS["test"]:
        return recent
    return None


def run_trial(candidate: Forecaster, incumbent: Forecaster, windows: Windows) -> Trial | None:
    """None if the candidate gives no forecasts. A model in use that gives none is served as the starter model."""
    new = _finite_prediction(candidate, windows)
    old = _finite_prediction(incumbent, windows) or _finite_prediction(starter_model(), windows)
    if new is None or old is None:
        return None
    gain = paired_gain(new.glucose_mg_dl[:, SCORED_COLUMNS], old.glucose_mg_dl[:, SCORED_COLUMNS], windows)
    return Trial(windows.days, _recent_score(new), _recent_score(old), gain, rises_with_insulin(candidate, windows))


def for_each_patient(trials: Sequence[Trial]) -> list[ModelComparison]:
    if not trials:
        return []
    probabilities, _ = gain_probabilities([trial.gain for trial in trials])
    return [
        ModelComparison(
            days=trial.days,
            candidate=trial.candidate,
            incumbent=trial.incumbent,
            gain_probability=probability,
            rises_with_insulin=any(other.rises_with_insulin for other in trials),
        )
        for trial, probability in zip(trials, probabilities, strict=True)
    ]


def for_new_patients(trials: Sequence[Trial]) -> ModelComparison | None:
    if not trials:
        return None
    _, probability = gain_probabilities([trial.gain for trial in trials])
    return ModelComparison(
        days=sum(trial.days for trial in trials),
        candidate=_pooled([trial.candidate for trial in trials]),
        incumbent=_pooled([trial.incumbent for trial in trials]),
        gain_probability=probability,
        rises_with_insulin=any(trial.rises_with_insulin for trial in trials),
    )


def _finite_prediction(model: Forecaster, windows: Windows) -> Prediction | None:
    prediction = predict(model, windows)
    return prediction if np.isfinite(prediction.glucose_mg_dl[:, SCORED_COLUMNS]).all() else None


def _recent_score(prediction: Prediction) -> RecentScore:
    actual = prediction.windows.actual_mg_dl[:, SCORED_COLUMNS]
    forecast, lower, upper = (
        path[:, SCORED_COLUMNS] for path in (prediction.glucose_mg_dl, prediction.lower_mg_dl, prediction.upper_mg_dl)
    )
    is_covered = ((lower <= actual) & (actual <= upper))[np.isfinite(actual)]
    low_errors = (forecast - actual)[(actual < LOW_MG_DL) & IS_BEFORE_LOW]
    return _score(rmse(actual, forecast), 100 * is_covered.mean(), len(low_errors), np.square(low_errors).sum())


def _pooled(scores: Sequence[RecentScore]) -> RecentScore:
    """Every patient counts alike. Lows are pooled, since some patients have none."""
    return _score(
        np.mean([list(score.rmse_mg_dl.values()) for score in scores], axis=0),
        float(np.mean([score.coverage_percent for score in scores])),
        sum(score.low_points for score in scores),
        sum(score.low_points * (score.low_rmse_mg_dl or 0) ** 2 for score in scores),
    )


def _score(rmse_mg_dl: Floats, coverage_percent: float, low_points: int, low_squares: float) -> RecentScore:
    return RecentScore(
        error_mg_dl=np.prod(rmse_mg_dl, dtype=float) ** (1 / len(rmse_mg_dl)),
        rmse_mg_dl=by_scored_horizon(rmse_mg_dl),
        coverage_percent=coverage_percent,
        low_points=low_points,
        low_rmse_mg_dl=(low_squares / low_points) ** 0.5 if low_points else None,
    )
