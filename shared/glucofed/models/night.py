"""The risk of a low tonight. One small network serves every forecaster, and a run only recalibrates it."""

from functools import cache

import numpy as np

from glucofed.features.night import NIGHT_SIGNS, is_asked, night_inputs
from glucofed.features.windows import Windows
from glucofed.models.base import Forecaster
from glucofed.models.storage import STARTER
from glucofed.utils.arrays import Arrays, Floats, from_safetensors

WEIGHTS_FILE = STARTER / "night.safetensors"


def night_low_risk(model: Forecaster, windows: Windows) -> Floats:
    """NaN where the question is not asked."""
    risk, asked = np.full(len(windows), np.nan), is_asked(windows)
    if asked.any():
        risk[asked] = probability(recalibrated(night_log_odds(windows.select(asked)), model.night_calibration))
    return risk


def night_log_odds(windows: Windows, weights: Arrays | None = None) -> Floats:
    """Doses and meals go round the hidden layer, by weights that keep their signs."""
    weights, rows = weights or _shipped_weights(), windows.feature(night_inputs)
    hidden = rows[:, NIGHT_SIGNS == 0] @ weights["hidden.weight"].T + weights["hidden.bias"]
    return (hidden * probability(hidden)) @ weights["last.weight"][0] + weights["last.bias"] + rows @ weights["direct"]


def recalibrated(log_odds: Floats, calibration: Floats | None) -> Floats:
    return log_odds if calibration is None else calibration[0] + calibration[1] * log_odds


def probability(log_odds: Floats) -> Floats:
    return (1 + np.tanh(log_odds / 2)) / 2


@cache
def _shipped_weights() -> Arrays:
    return from_safetensors(WEIGHTS_FILE.read_bytes())
