"""A model's forecasts with their uncertainty: the 90% interval, and the risk of leaving the target range."""

from dataclasses import dataclass

import numpy as np

from glucofed.features.windows import HORIZONS_MIN, LOOK_BACK_S, TARGET_TOLERANCE_S, Windows
from glucofed.models.base import Forecaster, plausible
from glucofed.models.calibration import TAIL_SHARE
from glucofed.models.horizons import IS_KNOT, KNOT_COUNT, KNOTS_TO_LEVELS
from glucofed.models.past_forecasts import PastForecasts
from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

RISK_WITHIN_MIN = (30, 60)
# Logistic curves over how far the forecast lies beyond the limit, in half-widths of its interval on that side. They
# were fitted on the first 80% of the records of T1D-UOM and AZT1D, and differ little between the two.
LOW_CURVE, HIGH_CURVE = (0.95, 3.35), (0.65, 3.4)
# The miss rate is shrunk towards its nominal value, which has the weight of one day of sampled forecasts.
PRIOR_FORECASTS = 48


@dataclass(frozen=True, eq=False)
class Prediction:
    """Glucose and its bounds are windows x `HORIZONS_MIN`, and the risks windows x `RISK_WITHIN_MIN`.

    A model that was never calibrated has NaN for bounds and risks.
    """

    model: Forecaster
    windows: Windows
    glucose_mg_dl: Floats
    lower_mg_dl: Floats
    upper_mg_dl: Floats
    low_risk: Floats
    high_risk: Floats


def predict(model: Forecaster, windows: Windows, past: PastForecasts | None = None) -> Prediction:
    look_back = windows.look_back
    interval = model.predict_interval(look_back.every) if past is None else past.predict_interval(model, look_back)
    glucose = plausible(look_back.every.now_mg_dl[:, None] + interval.change_mg_dl)
    tails = np.full((len(HORIZONS_MIN), 2), np.nan) if model.tails is None else model.tails
    below, above = -tails[:, 0] * interval.below_mg_dl, tails[:, 1] * interval.above_mg_dl

    sampled, wanted = look_back.sample_rows, look_back.wanted_rows
    errors = look_back.samples.actual_mg_dl - glucose[sampled]
    missed = (errors < -below[sampled]) | (errors > above[sampled])
    widening = _widening(
        missed, np.isfinite(errors), look_back.samples.origin_s, windows.origin_s, model.least_widening
    )
    glucose, below, above = glucose[wanted], below[wanted], above[wanted]
    return Prediction(
        model,
        windows,
        glucose,
        plausible(glucose - widening * below),
        plausible(glucose + widening * above),
        low_risk=_risk((LOW_MG_DL - glucose) / below, *LOW_CURVE),
        high_risk=_risk((glucose - HIGH_MG_DL) / above, *HIGH_CURVE),
    )


def _widening(missed: Mask, known: Mask, sample_s: Ints, origin_s: Ints, least: float) -> Floats:
    """A factor that widens the interval after days with many misses, and narrows it after days with few.

    A past forecast counts only once its target has been read.
    """
    due_s = origin_s - (HORIZONS_MIN[IS_KNOT, None] * MINUTE_S + TARGET_TOLERANCE_S)
    end, start = np.searchsorted(sample_s, due_s, side="right"), np.searchsorted(sample_s, origin_s - LOOK_BACK_S)

    def count(happened: Mask) -> Floats:
        running = np.vstack([np.zeros(KNOT_COUNT), happened[:, IS_KNOT].cumsum(axis=0)])
        return running[end.T, np.arange(KNOT_COUNT)] - running[start]

    excess = (count(missed) / (2 * TAIL_SHARE) + PRIOR_FORECASTS) / (count(known) + PRIOR_FORECASTS)
    return np.sqrt(excess).clip(min=least) @ KNOTS_TO_LEVELS


def _risk(beyond_limit: Floats, intercept: float, slope: float) -> Floats:
    furthest = np.column_stack(
        [beyond_limit[:, IS_KNOT & (within >= HORIZONS_MIN)].max(axis=1) for within in RISK_WITHIN_MIN]
    )
    return (1 + np.tanh((intercept + slope * furthest) / 2)) / 2
