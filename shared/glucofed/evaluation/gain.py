"""What joining gained over staying out and over the same model alone, with its uncertainty over patients, from sums."""

import numpy as np

from glucofed.config.settings import Settings
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.utils.arrays import Arrays, Floats, Shapes

CONFIDENCE = 0.95
_SHAPES: Shapes = dict.fromkeys(("gain", "squared_gain", "patients_gaining"), (len(SCORED_HORIZONS_MIN),))
GAIN_SHAPES: Shapes = _SHAPES | {"seen_by_starter": ()}
# The sums of the gain over the same model alone have this before their names.
OVER_ALONE = "alone_"
ALONE_GAIN_SHAPES: Shapes = {OVER_ALONE + name: shape for name, shape in _SHAPES.items()}


class Gain(Settings):
    """The RMSE of a model without a federation minus that of the personal model, as the mean over patients."""

    horizon_min: int
    gain_mg_dl: float
    # The 95% interval of that mean. One patient gives none. With noise, it may be open at either end.
    lower: float | None
    upper: float | None
    # None with noise.
    patients_gaining: int | None
    # With noise, a patient's gain or loss counts up to this.
    clip_mg_dl: float | None = None


def gain_totals(staying_out_rmse: Floats, personal_rmse: Floats, is_seen_by_starter: bool) -> Arrays:
    return _totals(staying_out_rmse - personal_rmse) | {"seen_by_starter": np.array(float(is_seen_by_starter))}


def alone_gain_totals(alone_rmse: Floats, personal_rmse: Floats) -> Arrays:
    return {OVER_ALONE + name: total for name, total in _totals(alone_rmse - personal_rmse).items()}


def _totals(gain: Floats) -> Arrays:
    return {"gain": gain, "squared_gain": gain**2, "patients_gaining": 1.0 * (gain > 0)}


def gains(totals: Arrays, patients: int, prefix: str = "") -> list[Gain]:
    from scipy.special import stdtrit

    means = totals[f"{prefix}gain"] / patients
    variances = (totals[f"{prefix}squared_gain"] / patients - means**2).clip(min=0)
    degrees = max(patients - 1, 1)
    margins = stdtrit(degrees, (1 + CONFIDENCE) / 2) * np.sqrt(variances / degrees)
    return [
        Gain(
            horizon_min=horizon_min,
            gain_mg_dl=mean,
            lower=mean - margin if patients > 1 else None,
            upper=mean + margin if patients > 1 else None,
            patients_gaining=round(gaining),
        )
        for horizon_min, mean, margin, gaining in zip(
            SCORED_HORIZONS_MIN, means, margins, totals[f"{prefix}patients_gaining"], strict=True
        )
    ]
