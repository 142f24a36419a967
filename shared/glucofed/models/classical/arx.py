"""Autoregression with insulin and meals as exogenous inputs: a direct ridge fit for each horizon."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.features.logs import insulin_carb_history
from glucofed.features.recent import TYPICAL_STEP_MG_DL, glucose_at_ages, scaled_level, time_of_day
from glucofed.features.split import TrainingData
from glucofed.features.windows import HORIZONS_MIN, Windows
from glucofed.models.accuracy import relative_error
from glucofed.models.base import LinearHead, Members, StatisticsForecaster
from glucofed.models.bound import Bound, Estimate
from glucofed.models.classical.regression import equation_shapes, normal_equations, ridge_solution
from glucofed.models.horizons import IS_KNOT, TYPICAL_CHANGE_MG_DL, fill_horizons, well_covered
from glucofed.records.channels import GLUCOSE_SPAN_MG_DL
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, Floats, Ints, Shapes

REGRESSOR_COUNT = 60
# For differential privacy: bounds a little over the usual norms of a patient's statistics, and the smallest ridge.
GRAM_SCALE, MOMENT_SCALE, LEAST_RIDGE = 12.0, 5.0, 0.005
# This did best on validation data of real and generated cohorts. Below 0.5, noise makes forecasts erratic.
RIDGE_PER_NOISE = 1.0
Penalty = Annotated[float, Field(gt=0, le=1e12)]


class ArxSettings(Settings):
    ridge: Penalty
    tune_ridges: tuple[Penalty, ...] = Field(min_length=1, max_length=20)


class Arx(StatisticsForecaster, LinearHead):
    """The whole model is a head on its regressors."""

    name = "arx"
    settings_type = ArxSettings
    settings: ArxSettings

    def initial_parameters(self, seed: int) -> Arrays:
        return {"coefficients": np.zeros((len(HORIZONS_MIN), REGRESSOR_COUNT))}

    def predict_change(self, windows: Windows) -> Floats:
        return windows.feature(regressors) @ self.parameters["coefficients"].T

    def statistics(self, data: TrainingData, personal_members: Members) -> Arrays:
        return normal_equations(data.train.feature(regressors), data.train.actual_change_mg_dl())

    def statistics_shapes(self) -> Shapes:
        return equation_shapes(len(HORIZONS_MIN), REGRESSOR_COUNT)

    def solve(self, statistics: Arrays) -> Self:
        return self._shrunk_towards(self.initial_parameters(0)["coefficients"], statistics, self.settings.ridge)

    def is_possible(self, statistics: Arrays) -> bool:
        """No fit explains more than the squares of its targets, and a change lies within the sensor's range."""
        gram, moment, targets = statistics["gram"], statistics["moment"], statistics["targets"]
        if (targets < 0).any() or (np.linalg.eigvalsh(gram) < -0.5).any():
            return False
        explained = (moment * ridge_solution(gram, moment, 1.0)).sum(axis=1)
        return bool((explained <= (targets + 1) * GLUCOSE_SPAN_MG_DL**2).all())

    def head_rows(self, windows: Windows) -> tuple[Floats, Floats]:
        errors = (windows.actual_change_mg_dl() - self.predict_change(windows)) / TYPICAL_CHANGE_MG_DL
        return windows.feature(regressors), errors[:, IS_KNOT]

    def with_head_change(self, change: Floats) -> Self:
        shift = fill_horizons(change.T * TYPICAL_CHANGE_MG_DL[IS_KNOT, None], IS_KNOT)
        return self.with_parameters({"coefficients": self.parameters["coefficients"] + shift})

    @property
    def head_features(self) -> int:
        return REGRESSOR_COUNT

    def private_statistics(self, data: TrainingData, personal_members: Members) -> Arrays:
        """For a run without a public prior: means over the windows, with one Gram matrix for all horizons."""
        inputs = data.train.feature(regressors).astype(np.float64)
        change = (data.train.actual_change_mg_dl() / TYPICAL_CHANGE_MG_DL)[:, IS_KNOT]
        targets = np.isfinite(change).sum(axis=0).clip(min=1)
        return {"gram": inputs.T @ inputs / len(inputs), "moment": np.nan_to_num(change).T @ inputs / targets[:, None]}

    def private_bounds(self) -> dict[str, Bound]:
        return {
            "gram": Bound(np.zeros((REGRESSOR_COUNT, REGRESSOR_COUNT)), GRAM_SCALE),
            "moment": Bound(np.zeros((IS_KNOT.sum(), REGRESSOR_COUNT)), MOMENT_SCALE),
        }

    def solve_private(self, estimates: dict[str, Estimate]) -> Self:
        """The ridge grows with the noise (Wang 2018), so that under heavy noise the model tends to persistence."""
        gram, moment = estimates["gram"], estimates["moment"]
        values, vectors = np.linalg.eigh((gram.mean + gram.mean.T) / 2)
        ridge = LEAST_RIDGE + RIDGE_PER_NOISE * gram.noise_sd * np.sqrt(REGRESSOR_COUNT)
        scaled = moment.mean @ vectors / (values.clip(min=0) + ridge) @ vectors.T
        return self.with_parameters(
            {"coefficients": fill_horizons(scaled * TYPICAL_CHANGE_MG_DL[IS_KNOT, None], IS_KNOT)}
        )

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        """Refit with the penalty centred on the global coefficients; validation picks its strength."""
        own, prior = self.statistics(data, ()), self.parameters["coefficients"]
        candidates = (self._shrunk_towards(prior, own, ridge) for ridge in self.settings.tune_ridges)
        return min(candidates, key=lambda candidate: relative_error(candidate, self, data.validation))

    def _shrunk_towards(self, prior: Floats, statistics: Arrays, ridge: float) -> Self:
        covered = well_covered(statistics["targets"])
        gram, moment = statistics["gram"][covered], statistics["moment"][covered]
        shift = ridge_solution(gram, moment - (gram @ prior[covered, :, None])[..., 0], ridge)
        return self.with_parameters({"coefficients": prior + fill_horizons(shift, covered)})


def regressors(timeline: Timeline, origin_s: Ints) -> Floats:
    history = glucose_at_ages(timeline, origin_s)
    return np.column_stack(
        [
            np.ones(len(origin_s)),
            scaled_level(history[:, -1]),
            np.diff(history) / TYPICAL_STEP_MG_DL,
            insulin_carb_history(timeline, origin_s),
            time_of_day(timeline, origin_s),
        ]
    )
