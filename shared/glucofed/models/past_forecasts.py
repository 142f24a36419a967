"""An interval adapts to a sample of earlier forecasts. A new reading leaves those as they were."""

from typing import NamedTuple

import numpy as np

from glucofed.features.windows import HORIZONS_MIN, LookBack
from glucofed.models.base import Forecaster, IntervalForecast
from glucofed.models.horizons import IS_KNOT
from glucofed.utils.arrays import Floats, Ints


class _Kept(NamedTuple):
    model: Forecaster
    # Of the records up to the last of the origins.
    fingerprint: object
    origin_s: Ints
    # (Change, below, above) x origins x knots. A sample is judged only at the knots.
    knots: Floats


class PastForecasts:
    """Those of one patient."""

    def __init__(self) -> None:
        self._kept: _Kept | None = None

    def predict_interval(self, model: Forecaster, look_back: LookBack) -> IntervalForecast:
        every, kept, sample_s = look_back.every, self._kept, look_back.samples.origin_s
        parts = np.full((3, len(every), len(HORIZONS_MIN)), np.nan)
        is_due = np.ones(len(every), bool)
        if kept and kept.model is model and kept.fingerprint == every.timeline.fingerprint(int(kept.origin_s[-1])):
            _, rows, kept_rows = np.intersect1d(every.origin_s, kept.origin_s, assume_unique=True, return_indices=True)
            parts[:, rows[:, None], IS_KNOT], is_due[rows] = kept.knots[:, kept_rows], False
            is_due[look_back.wanted_rows] = True
        due = model.predict_interval(every.select(is_due))
        parts[:, is_due] = due.change_mg_dl, due.below_mg_dl, due.above_mg_dl
        if is_due[look_back.sample_rows].any():
            knots = parts[:, look_back.sample_rows][..., IS_KNOT].astype(np.float32)
            self._kept = _Kept(model, every.timeline.fingerprint(int(sample_s[-1])), sample_s, knots)
        return IntervalForecast(*parts)
