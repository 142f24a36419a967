"""Split conformal calibration of 90% intervals, in multiples of a model's own spread.

It goes by a histogram of validation errors, which adds up over patients like any other statistic.
"""

from dataclasses import replace

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.features.windows import HORIZONS_MIN, SCORED_COLUMNS, SCORED_HORIZONS_MIN, Windows
from glucofed.models.base import Forecaster, plausible
from glucofed.models.horizons import fill_horizons, well_covered
from glucofed.utils.arrays import Floats, Mask

TAIL_SHARE = 0.05
BIN_WIDTH, BIN_COUNT = 0.03, 400
ERROR_EDGES = BIN_WIDTH * (np.arange(BIN_COUNT + 1) - BIN_COUNT // 2)
UNSCALED_TAILS = np.array([-1.0, 1.0])
HISTOGRAM_SHAPE = (len(HORIZONS_MIN), BIN_COUNT)


def error_histogram(model: Forecaster, windows: Windows) -> Floats:
    """Counts of (actual - forecast) over the spread on that side: horizons x bins."""
    interval = model.predict_interval(windows)
    errors = windows.actual_mg_dl - plausible(windows.now_mg_dl[:, None] + interval.change_mg_dl)
    scaled = errors / np.where(errors < 0, interval.below_mg_dl, interval.above_mg_dl)
    cells = np.floor(scaled / BIN_WIDTH + BIN_COUNT // 2).clip(0, BIN_COUNT - 1) + BIN_COUNT * np.arange(
        len(HORIZONS_MIN)
    )
    counts = np.bincount(cells[np.isfinite(cells)].astype(np.int64), minlength=len(HORIZONS_MIN) * BIN_COUNT)
    return counts.reshape(HISTOGRAM_SHAPE).astype(float)


def calibrated(model: Forecaster, histogram: Floats) -> Forecaster:
    covered = well_covered(histogram.sum(axis=1))
    if not covered.any():
        raise GlucofedError(f"the {model.name} model gave only NaN forecasts on the validation part.")
    return _with_tails(model, np.array([_tails(counts) for counts in histogram[covered]]), covered)


def calibrated_for_patient(model: Forecaster, windows: Windows) -> Forecaster:
    """A few days of errors say little about their tails, so a learnt interval is changed only in part."""
    tails = calibrated(model, error_histogram(model, windows)).tails
    assert tails is not None
    prior = model.interval_prior_days / (model.interval_prior_days + windows.days) if model.interval_prior_days else 0
    return replace(model, tails=(1 - prior) * tails + prior * UNSCALED_TAILS)


def scored_tails(model: Forecaster, histogram: Floats) -> Floats:
    """The tails at the scored horizons. These eight numbers tolerate noise far better than the histogram would."""
    tails = calibrated(model, histogram).tails
    assert tails is not None
    return tails[SCORED_COLUMNS]


def with_scored_tails(model: Forecaster, tails: Floats) -> Forecaster:
    return _with_tails(model, tails, np.isin(HORIZONS_MIN, SCORED_HORIZONS_MIN))


def _with_tails(model: Forecaster, tails: Floats, covered: Mask) -> Forecaster:
    around_forecast = tails.clip([-np.inf, BIN_WIDTH], [-BIN_WIDTH, np.inf])
    return replace(model, tails=fill_horizons(around_forecast, covered, from_zero=False))


def _tails(counts: Floats) -> tuple[float, float]:
    """The outer edges of the bins that hold the two quantiles."""
    low, high = np.searchsorted(np.cumsum(counts) / counts.sum(), [TAIL_SHARE, 1 - TAIL_SHARE])
    return ERROR_EDGES[low], ERROR_EDGES[high + 1]
