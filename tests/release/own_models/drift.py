"""A model that stays with its patient and has a setting of its own."""

import numpy as np

from glucofed.features import HORIZONS_MIN, glucose_history, insulin_carb_history, time_of_day
from glucofed.models import LocalForecaster, Settings


def inputs(timeline, origin_s):
    features = (glucose_history, insulin_carb_history, time_of_day)
    return np.column_stack([feature(timeline, origin_s) for feature in features])


class DriftSettings(Settings):
    share: float


class Drift(LocalForecaster):
    name = "drift"
    settings_type = DriftSettings

    def initial_parameters(self, seed):
        return {"weights": np.zeros((27 + 30 + 4, len(HORIZONS_MIN)))}

    def fit(self, data, seed):
        parts = (data.train, data.validation)
        rows = np.vstack([part.feature(inputs) for part in parts]).astype(float)
        changes = np.nan_to_num(np.vstack([part.actual_change_mg_dl() for part in parts]))
        weights = np.linalg.solve(rows.T @ rows + 10 * np.eye(rows.shape[1]), rows.T @ changes)
        return self.with_parameters({"weights": weights})

    def predict_change(self, windows):
        return self.settings.share * windows.feature(inputs) @ self.parameters["weights"]
