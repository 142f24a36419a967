"""The linear base learner of Khadem's system: partial least squares on all steps, solved from summed products."""

from typing import Self

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.features.split import TrainingData
from glucofed.features.steps import CHANNELS, STEPS, four_channels
from glucofed.features.windows import HORIZONS_MIN, Windows
from glucofed.models.base import Members, StatisticsForecaster
from glucofed.models.classical.regression import equation_shapes, normal_equations, partial_least_squares
from glucofed.models.horizons import IS_KNOT, KNOT_COUNT, fill_horizons
from glucofed.utils.arrays import Arrays, Floats, Shapes

REGRESSOR_COUNT = 1 + STEPS * CHANNELS


class PlsSettings(Settings):
    components: int = Field(ge=1, le=STEPS * CHANNELS)


class KhademPls(StatisticsForecaster):
    name = "khadem_pls"
    settings_type = PlsSettings
    settings: PlsSettings

    def initial_parameters(self, seed: int) -> Arrays:
        return {"coefficients": np.zeros((len(HORIZONS_MIN), REGRESSOR_COUNT))}

    def predict_change(self, windows: Windows) -> Floats:
        return _regressors(windows) @ self.parameters["coefficients"].T

    def statistics(self, data: TrainingData, personal_members: Members) -> Arrays:
        return normal_equations(_regressors(data.train), data.train.actual_change_mg_dl()[:, IS_KNOT])

    def statistics_shapes(self) -> Shapes:
        return equation_shapes(KNOT_COUNT, REGRESSOR_COUNT)

    def solve(self, statistics: Arrays) -> Self:
        equations = zip(statistics["gram"], statistics["moment"], strict=True)
        fitted = np.array([partial_least_squares(*each, self.settings.components) for each in equations])
        return self.with_parameters({"coefficients": fill_horizons(fitted, IS_KNOT)})

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        return self.fit(data, seed)


def _regressors(windows: Windows) -> Floats:
    return np.column_stack([np.ones(len(windows)), windows.feature(four_channels).reshape(len(windows), -1)])
