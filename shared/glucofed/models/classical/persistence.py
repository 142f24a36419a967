"""Glucose stays where it is: the forecast that any model has to beat."""

import numpy as np

from glucofed.features.windows import HORIZONS_MIN, Windows
from glucofed.models.base import Forecaster
from glucofed.utils.arrays import Floats


class Persistence(Forecaster):
    name = "persistence"

    def predict_change(self, windows: Windows) -> Floats:
        return np.zeros((len(windows), len(HORIZONS_MIN)))
