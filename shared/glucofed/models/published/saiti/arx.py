"""The linear model of Saiti 2024, with its order chosen on validation data."""

from typing import Self

import numpy as np
from pydantic import Field

from glucofed.features.split import TrainingData
from glucofed.features.windows import HORIZONS_MIN
from glucofed.models.base import Members, StatisticsForecaster
from glucofed.models.classical.regression import equation_shapes, normal_equations, ridge_solution
from glucofed.models.horizons import fill_horizons, well_covered
from glucofed.models.published.saiti.base import (
    REGRESSOR_COUNT,
    USUAL_CONSTANTS_MIN,
    SaitiForecaster,
    SaitiSettings,
    regressor_count,
)
from glucofed.utils.arrays import Arrays, Floats, Shapes, nest, unnest


class SaitiArxSettings(SaitiSettings):
    ridge: float = Field(gt=0, le=1e12)


class SaitiArx(SaitiForecaster, StatisticsForecaster):
    """The global model has the usual compartments. A personal one is the patient's own fit, as in the thesis."""

    name = "saiti_arx"
    settings_type = SaitiArxSettings
    settings: SaitiArxSettings

    def initial_parameters(self, seed: int) -> Arrays:
        coefficients = np.zeros((len(HORIZONS_MIN), REGRESSOR_COUNT))
        return {"coefficients": coefficients, "constants_min": USUAL_CONSTANTS_MIN, "order": np.zeros(())}

    def respond(self, regressors: Floats, horizons: int) -> Floats:
        return regressors @ self.parameters["coefficients"][:horizons].T

    def statistics(self, data: TrainingData, personal_members: Members) -> Arrays:
        """The validation part's equations give the error of any coefficients, and so choose the order."""
        judged = data.validation.actual_change_mg_dl()[:, self.judged_horizons()]
        train = normal_equations(self.regressors(data.train), data.train.actual_change_mg_dl())
        return nest({"train": train, "validation": normal_equations(self.regressors(data.validation), judged)})

    def statistics_shapes(self) -> Shapes:
        parts = {"train": len(HORIZONS_MIN), "validation": 1}
        return {
            f"{part}/{name}": shape
            for part, columns in parts.items()
            for name, shape in equation_shapes(columns, REGRESSOR_COUNT).items()
        }

    def solve(self, statistics: Arrays) -> Self:
        train, validation = unnest(statistics, "train"), unnest(statistics, "validation")
        if not (covered := well_covered(train["targets"])).any():
            return self

        def coefficients(order: int) -> Floats:
            count = regressor_count(order)
            fitted = ridge_solution(
                train["gram"][covered, :count, :count], train["moment"][covered, :count], self.settings.ridge
            )
            return np.pad(fill_horizons(fitted, covered), ((0, 0), (0, REGRESSOR_COUNT - count)))

        def excess_error(order: int) -> float:
            (judged,) = coefficients(order)[self.judged_horizons()]
            return float(judged @ (validation["gram"][0] @ judged - 2 * validation["moment"][0]))

        order = min(self.settings.orders, key=excess_error)
        return self.with_parameters(
            self.parameters | {"coefficients": coefficients(order), "order": np.array(float(order))}
        )

    def fit(self, data: TrainingData, seed: int) -> Self:
        own = self.with_parameters(self.parameters | {"constants_min": self.own_constants_min(data.train, seed)})
        return own.solve(own.statistics(data, ()))

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        return self.fit(data, seed)
