"""Whether honest sites could have sent a sum. The same limits hold for one site's sum and for a masked total."""

import math

from glucofed.evaluation.validation import LOSSES, MAX_RATIO
from glucofed.models.base import Forecaster, StatisticsForecaster
from glucofed.privacy.noise import l2_norm
from glucofed.privacy.sums import Sum
from glucofed.protocol.requests import Request, Statistics, Train
from glucofed.protocol.shapes import NOISE_SHARE
from glucofed.records.channels import GLUCOSE_SPAN_MG_DL
from glucofed.utils.arrays import Arrays

# The range of one patient's contribution, by the name of the array.
RANGES = {
    **dict.fromkeys(("probe_rmse", "rmse", "mae"), (0, GLUCOSE_SPAN_MG_DL)),
    **dict.fromkeys(("coverage_percent", "clarke_percent", "parkes_percent", "dts_percent"), (0, 100)),
    **dict.fromkeys(("fell_back", "patients_beating_own_arx", "patients_gaining", "seen_by_starter"), (0, 1)),
    **dict.fromkeys(
        ("error_histogram", "points", "low_points", "subgroup_points", "subgroup_squared_error"), (0, math.inf)
    ),
    "gain": (-GLUCOSE_SPAN_MG_DL, GLUCOSE_SPAN_MG_DL),
    LOSSES: (-math.log(MAX_RATIO), math.log(MAX_RATIO)),
}
# For rounding, in float32 and in fixed point.
SLACK = 1e-3
# Gaussian noise goes this many standard deviations beyond its usual length less than once in 10**10 times.
NOISE_MARGIN = 7


def impossibility(request: Request, model: Forecaster, total: Sum) -> str | None:
    """Why no honest sites could have sent this sum without noise, or None if they could."""
    if total.synthetic_patients > total.patients:
        return "it counts more synthetic patients than patients"
    for name in RANGES.keys() & total.arrays.keys():
        (lowest, highest), mean = RANGES[name], total.arrays[name] / total.patients
        if not ((lowest - SLACK <= mean) & (mean <= highest + SLACK)).all():
            return "it holds scores that no patient can have"
    if isinstance(request, Train) and request.clip_norm:
        if (length := l2_norm(total.mean("change"))) > request.clip_norm * (1 + SLACK) + SLACK:
            return f"its update is {length / request.clip_norm:.3g} times as long as clipping allows"
    elif isinstance(request, Statistics) and isinstance(model, StatisticsForecaster):
        return None if model.is_possible(total.arrays) else "it holds statistics that no records can give"
    return None


def noised_impossibility(arrays: Arrays, multiplier: float, sites: int, most_patients: float) -> str | None:
    """The same for a total with noise. Each patient adds a length of one at most, and each site its noise."""
    arrays = dict(arrays)
    if not 1 - SLACK <= (share := float(arrays.pop(NOISE_SHARE))) <= sites + SLACK:
        return "it states an amount of noise that these sites cannot have added"
    numbers = sum(array.size for array in arrays.values())
    longest = most_patients + multiplier * math.sqrt(share) * (math.sqrt(numbers) + NOISE_MARGIN)
    if (length := l2_norm(arrays)) > longest:
        return f"it is {length / longest:.3g} times as long as clipping and noise allow"
    return None
