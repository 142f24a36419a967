"""How far forecasts lie from real readings. Fitting chooses by these, and `evaluation` reports them."""

import numpy as np

from glucofed.features.windows import SCORED_COLUMNS, Windows
from glucofed.models.base import Forecaster
from glucofed.utils.arrays import Floats


def rmse(actual: Floats, forecast: Floats) -> Floats:
    """The root mean squared error of each column, over the rows that have a real reading.

    A NaN forecast gives NaN, so a broken model never wins a comparison.
    """
    known = np.isfinite(actual)
    return np.sqrt(np.where(known, (forecast - actual) ** 2, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1))


def mae(actual: Floats, forecast: Floats) -> float:
    """The mean absolute error."""
    return float(np.abs(forecast - actual).mean())


def mard_percent(actual: Floats, forecast: Floats) -> float:
    """The mean absolute relative difference."""
    return float(100 * np.mean(np.abs(forecast - actual) / actual))


def scored_rmse(model: Forecaster, windows: Windows) -> Floats:
    """RMSE in mg/dL at each of `SCORED_HORIZONS_MIN`."""
    return rmse(windows.actual_mg_dl[:, SCORED_COLUMNS], model.predict(windows)[:, SCORED_COLUMNS])


def relative_error(model: Forecaster, reference: Forecaster, windows: Windows) -> float:
    return error_ratio(scored_rmse(model, windows), scored_rmse(reference, windows))


def error_ratio(rmse_mg_dl: Floats, reference_mg_dl: Floats) -> float:
    """The mean ratio of RMSEs, so that the large errors of far horizons do not drown out the near ones."""
    floor_mg_dl = 1e-6
    return float(np.mean((rmse_mg_dl + floor_mg_dl) / (reference_mg_dl + floor_mg_dl)))
