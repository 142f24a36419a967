"""The support vector regression of Floriš 2022, with a machine for every 15 minutes."""

from typing import Self

from glucofed.features.diary import Widths
from glucofed.features.split import TrainingData
from glucofed.features.windows import Windows
from glucofed.models.base import LocalForecaster
from glucofed.models.classical import support_vectors
from glucofed.models.horizons import IS_KNOT
from glucofed.utils.arrays import Arrays, Floats


class FlorisSvrSettings(support_vectors.SvrSettings):
    widths: Widths


class FlorisSvr(LocalForecaster):
    name = "floris_svr"
    settings_type = FlorisSvrSettings
    settings: FlorisSvrSettings

    def initial_parameters(self, seed: int) -> Arrays:
        return support_vectors.blank(self.settings, sum(self.settings.widths.used().values()))

    def predict_change(self, windows: Windows) -> Floats:
        return support_vectors.run(self.settings, self.parameters, windows.feature(self.settings.widths))

    def fit(self, data: TrainingData, seed: int) -> Self:
        train = data.train.thinned(self.settings.max_windows)
        inputs = train.feature(self.settings.widths)
        return self.with_parameters(support_vectors.fit(self.settings, inputs, train.actual_change_mg_dl(), IS_KNOT))
