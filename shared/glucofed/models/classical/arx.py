"""Autoregression with insulin and meals as exogenous inputs: a direct ridge fit for each horizon."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.features.inputs import INPUT_SIGNS, MAX_INPUT, columns
from glucofed.features.logs import insulin_carb_history
from glucofed.features.recent import TYPICAL_STEP_MG_DL, glucose_at_ages, scaled_level, time_of_day
from glucofed.features.split import TrainingData
from glucofed.features.windows import HORIZONS_MIN, Feature, Windows
from glucofed.models.base import LinearHead, Members, StatisticsForecaster
from glucofed.models.bound import Bound, Estimate
from glucofed.models.classical.regression import equation_shapes, normal_equations, ridge_solution
from glucofed.models.comparison import compare
from glucofed.models.horizons import IS_KNOT, TYPICAL_CHANGE_MG_DL, fill_horizons, well_covered
from glucofed.models.signed_ridge import signed_ridge, with_signs
from glucofed.records.channels import GLUCOSE_SPAN_MG_DL
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, Floats, Ints, Shapes

# After a constant, the regressors are these inputs.
INPUT_COLUMNS = columns("level", "changes", "boluses", "carbs", "boluses_logged", "carbs_logged", "time_of_day")
REGRESSOR_SIGNS = np.append(0, INPUT_SIGNS[INPUT_COLUMNS])
REGRESSOR_COUNT = len(REGRESSOR_SIGNS)
# For differential privacy: bounds a little over the usual norms of a patient's statistics, and the smallest ridge.
GRAM_SCALE, MOMENT_SCALE, LEAST_RIDGE = 12.0, 5.0, 0.005
# This did best on validation data of real and generated cohorts. Below 0.5, noise makes forecasts erratic.
RIDGE_PER_NOISE = 1.0
Penalty = Annotated[float, Field(gt=0, le=1e12)]


class ArxSettings(Settings):
    ridge: Penalty
    tune_ridges: tuple[Penalty, ...] = Field(min_length=1, max_length=20)
    # Models of formats 1 and 2 lack these three.
    monotone: bool = False
    clips_inputs: bool = False
    warm_ridge: Penalty | None = None


class Arx(StatisticsForecaster, LinearHead):
    """The whole model is a head on its regressors."""

    name = "arx"
    settings_type = ArxSettings
    settings: ArxSettings

    def initial_parameters(self, seed: int) -> Arrays:
        return {"coefficients": np.zeros((len(HORIZONS_MIN), REGRESSOR_COUNT))}

    def with_parameters(self, parameters: Arrays) -> Self:
        """All new coefficients pass through here, so no noise or interpolation can break the signs."""
        return super().with_parameters({"coefficients": with_signs(parameters["coefficients"], self._signs)})

    def predict_change(self, windows: Windows) -> Floats:
        return windows.feature(self._regressors) @ self.parameters["coefficients"].T

    def statistics(self, data: TrainingData, personal_members: Members) -> Arrays:
        return normal_equations(data.train.feature(self._regressors), data.train.actual_change_mg_dl())

    def statistics_shapes(self) -> Shapes:
        return equation_shapes(len(HORIZONS_MIN), REGRESSOR_COUNT)

    def solve(self, statistics: Arrays) -> Self:
        is_warm = self.parameters["coefficients"].any()
        return self._refitted(statistics, (is_warm and self.settings.warm_ridge) or self.settings.ridge)

    def is_possible(self, statistics: Arrays) -> bool:
        """No fit explains more than the squares of its targets, and a change lies within the sensor's range."""
        gram, moment, targets = statistics["gram"], statistics["moment"], statistics["targets"]
        if (targets < 0).any() or (np.linalg.eigvalsh(gram) < -0.5).any():
            return False
        explained = (moment * ridge_solution(gram, moment, 1.0)).sum(axis=1)
        return bool((explained <= (targets + 1) * GLUCOSE_SPAN_MG_DL**2).all())

    def head_inputs(self, rows: Floats) -> Floats:
        return np.column_stack([np.ones(len(rows)), rows[:, INPUT_COLUMNS]])

    def head_signs(self) -> tuple[Floats, Floats]:
        return self._signs, (self.parameters["coefficients"] / TYPICAL_CHANGE_MG_DL[:, None])[IS_KNOT].T

    def head_rows(self, windows: Windows) -> tuple[Floats, Floats]:
        errors = (windows.actual_change_mg_dl() - self.predict_change(windows)) / TYPICAL_CHANGE_MG_DL
        return windows.feature(self._regressors), errors[:, IS_KNOT]

    def with_head_change(self, change: Floats) -> Self:
        shift = fill_horizons(change.T * TYPICAL_CHANGE_MG_DL[IS_KNOT, None], IS_KNOT)
        return self.with_parameters({"coefficients": self.parameters["coefficients"] + shift})

    @property
    def head_features(self) -> int:
        return REGRESSOR_COUNT

    def private_statistics(self, data: TrainingData, personal_members: Members) -> Arrays:
        """For a run without a public prior: means over the windows, with one Gram matrix for all horizons."""
        inputs = data.train.feature(self._regressors).astype(np.float64)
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
        own = self.statistics(data, ())
        candidates = (self._refitted(own, ridge) for ridge in self.settings.tune_ridges)
        return max(candidates, key=lambda candidate: compare(candidate, self, data.validation).gain)

    @property
    def _regressors(self) -> Feature:
        return clipped_regressors if self.settings.clips_inputs else regressors

    @property
    def _signs(self) -> Floats:
        return REGRESSOR_SIGNS * self.settings.monotone

    def _refitted(self, statistics: Arrays, ridge: float) -> Self:
        """The penalty pulls towards the present coefficients."""
        covered, present = well_covered(statistics["targets"]), self.parameters["coefficients"]
        shifts = [
            signed_ridge(gram, moment[:, None] - gram @ own[:, None], ridge, self._signs, own[:, None])[:, 0]
            for gram, moment, own in zip(
                statistics["gram"][covered], statistics["moment"][covered], present[covered], strict=True
            )
        ]
        return self.with_parameters({"coefficients": present + fill_horizons(np.array(shifts), covered)})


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


def clipped_regressors(timeline: Timeline, origin_s: Ints) -> Floats:
    return regressors(timeline, origin_s).clip(-MAX_INPUT, MAX_INPUT)
