"""The support vector regression of Saiti 2024, with its order chosen on validation data."""

from typing import Any, Self

import numpy as np

from glucofed.features.split import TrainingData
from glucofed.features.windows import HORIZONS_MIN
from glucofed.models.base import LocalForecaster
from glucofed.models.classical import support_vectors
from glucofed.models.horizons import IS_KNOT
from glucofed.models.published.saiti.base import (
    QUARTER,
    REGRESSOR_COUNT,
    USUAL_CONSTANTS_MIN,
    SaitiForecaster,
    SaitiSettings,
    regressor_count,
)
from glucofed.utils.arrays import Arrays, Floats, Mask

_FIRST_QUARTER = np.arange(len(HORIZONS_MIN)) < QUARTER


class SaitiSvrSettings(SaitiSettings, support_vectors.SvrSettings):
    pass


class SaitiSvr(SaitiForecaster, LocalForecaster):
    name = "saiti_svr"
    settings_type = SaitiSvrSettings
    settings: SaitiSvrSettings

    def initial_parameters(self, seed: int) -> Arrays:
        blank = support_vectors.blank(self.settings, REGRESSOR_COUNT)
        return blank | {"constants_min": USUAL_CONSTANTS_MIN, "order": np.zeros(())}

    def respond(self, regressors: Floats, horizons: int) -> Floats:
        return support_vectors.run(
            self.settings, self.parameters, _of_order(regressors, int(self.parameters["order"])), horizons
        )

    def fit(self, data: TrainingData, seed: int) -> Self:
        own = self.with_parameters(self.parameters | {"constants_min": self.own_constants_min(data.train, seed)})
        train, validation = (part.thinned(self.settings.max_windows) for part in (data.train, data.validation))
        inputs, checked, judged = own.regressors(train), own.regressors(validation), self.judged_horizons()

        def fitted(order: int, wanted: Mask) -> Any:
            arrays = support_vectors.fit(self.settings, _of_order(inputs, order), train.actual_change_mg_dl(), wanted)
            return own.with_parameters(own.parameters | arrays | {"order": np.array(float(order))})

        def error(order: int) -> float:
            errors = fitted(order, judged).respond(checked, len(HORIZONS_MIN)) - validation.actual_change_mg_dl()
            return float(np.nansum(errors[:, judged] ** 2))

        wanted = _FIRST_QUARTER if self.settings.iterated else _FIRST_QUARTER | IS_KNOT
        return fitted(min(self.settings.orders, key=error), wanted)


def _of_order(regressors: Floats, order: int) -> Floats:
    return regressors * (np.arange(REGRESSOR_COUNT) < regressor_count(order))
