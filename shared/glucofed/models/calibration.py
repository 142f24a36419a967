"""90% intervals from a histogram of validation errors, which adds up over patients like any other statistic."""

from dataclasses import replace

import numpy as np

from glucofed.arrays import Floats
from glucofed.errors import GlucofedError
from glucofed.features.windows import HORIZONS_MIN, SCORED_COLUMNS, SCORED_HORIZONS_MIN, Windows
from glucofed.models.forecaster import Forecaster, plausible
from glucofed.models.horizons import fill_horizons, well_covered

TAIL_SHARE = 0.05
ERROR_EDGES_MG_DL = np.arange(-400.0, 401.0, 2.0)
HISTOGRAM_SHAPE = (len(HORIZONS_MIN), len(ERROR_EDGES_MG_DL) - 1)


def error_histogram(model: Forecaster, windows: Windows) -> Floats:
    """Counts of (actual - forecast): horizons x bins."""
    errors = np.clip(windows.actual_mg_dl - model.predict(windows), ERROR_EDGES_MG_DL[0], ERROR_EDGES_MG_DL[-1])
    return np.array([np.histogram(column[np.isfinite(column)], ERROR_EDGES_MG_DL)[0] for column in errors.T], float)


def calibrated(model: Forecaster, histogram: Floats) -> Forecaster:
    covered = well_covered(histogram.sum(axis=1))
    if not covered.any():
        raise GlucofedError(f"the {model.name} model gave only NaN forecasts on the validation part.")
    tails = np.array([_tails(counts) for counts in histogram[covered]])
    return replace(model, interval_mg_dl=fill_horizons(tails, covered))


def scored_tails(model: Forecaster, histogram: Floats) -> Floats:
    """The interval at the scored horizons: eight numbers, which bear noise far better than the histogram would."""
    tails = calibrated(model, histogram).interval_mg_dl
    assert tails is not None
    return tails[SCORED_COLUMNS]


def with_scored_tails(model: Forecaster, tails: Floats) -> Forecaster:
    around_forecast = tails.clip([-np.inf, 0], [0, np.inf])
    return replace(model, interval_mg_dl=fill_horizons(around_forecast, np.isin(HORIZONS_MIN, SCORED_HORIZONS_MIN)))


def interval(model: Forecaster, forecast_mg_dl: Floats) -> tuple[Floats, Floats]:
    """The lower and upper bound around each forecast; NaN for a model that was never calibrated."""
    below, above = (np.nan, np.nan) if model.interval_mg_dl is None else model.interval_mg_dl.T
    return plausible(forecast_mg_dl + below), plausible(forecast_mg_dl + above)


def _tails(counts: Floats) -> tuple[float, float]:
    """The outer edges of the bins that hold the two quantiles, widened if need be to include the forecast."""
    share = np.cumsum(counts) / counts.sum()
    low, high = np.searchsorted(share, [TAIL_SHARE, 1 - TAIL_SHARE])
    return min(ERROR_EDGES_MG_DL[low], 0.0), max(ERROR_EDGES_MG_DL[high + 1], 0.0)
