"""A model that stays with its patient and has a setting of its own, by the contract of docs/own-model.md in 0.1.0."""

import numpy as np

from glucofed.building import HORIZONS_MIN, LocalForecaster, Settings, recent_course, recent_intakes, time_of_day


def inputs(timeline, origin_s):
    return np.column_stack([each(timeline, origin_s) for each in (recent_course, recent_intakes, time_of_day)])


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
