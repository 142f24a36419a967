"""How likely a measured gain is to be real. A few days say little about one patient, so the site's others count too.

The patients' true gains are taken to be spread normally around the site's mean (DerSimonian and Laird 1986).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from glucofed.features.windows import SCORED_COLUMNS, Windows
from glucofed.records.units import HOUR_S
from glucofed.utils.arrays import Floats

# A smaller gain too often turns into a loss on the following days.
MIN_GAIN_PERCENT = 0.5
# Forecasts within a block share their errors, so only whole blocks count as evidence.
BLOCK_S = 6 * HOUR_S
# A few blocks can agree by chance. This standard error, over their number, is added to theirs.
ONE_BLOCK_ERROR_PERCENT = 5.0
# True gains differ between patients by at least this, however alike the measured ones are.
MIN_SPREAD_PERCENT = 0.5
# The others move a patient's gain by at most so many of its standard errors, so one who truly differs is not outvoted.
MAX_PULL = 2.0


@dataclass(frozen=True)
class PairedGain:
    """By how much the candidate's error is lower, as 100 times the logarithm of the ratio."""

    percent: float
    standard_error_percent: float


def paired_gain(candidate_mg_dl: Floats, incumbent_mg_dl: Floats, windows: Windows) -> PairedGain:
    """Takes both models' forecasts at the scored horizons."""
    errors = np.array([candidate_mg_dl, incumbent_mg_dl], float) - windows.actual_mg_dl[:, SCORED_COLUMNS]
    # A stuck sensor can leave a model without any error.
    squares = np.nan_to_num(errors**2 + 1e-6)
    totals = squares.sum(axis=1, keepdims=True)
    _, blocks = np.unique((windows.origin_s - windows.origin_s[0]) // BLOCK_S, return_inverse=True)
    # To first order, a block moves the gain by the difference of its shares in the two models' squared errors.
    new_share, old_share = (squares / totals).mean(axis=2)
    moves_percent = np.bincount(blocks, 50 * (old_share - new_share))
    return PairedGain(
        float(50 * np.log(totals[1] / totals[0]).mean()),
        float(np.hypot(np.linalg.norm(moves_percent), ONE_BLOCK_ERROR_PERCENT / len(moves_percent))),
    )


def gain_probabilities(gains: Sequence[PairedGain]) -> tuple[list[float], float]:
    """How probable a true gain of `MIN_GAIN_PERCENT` is: for each of these patients, and for a new one."""
    own, error = np.array([(gain.percent, gain.standard_error_percent) for gain in gains], float).T
    between = max(_variance_between(own, error**-2), MIN_SPREAD_PERCENT**2)
    weights = 1 / (error**2 + between)
    mean, mean_variance = np.average(own, weights=weights), 1 / weights.sum()
    shrinkage = error**2 * weights
    expected = own + (shrinkage * (mean - own)).clip(-MAX_PULL * error, MAX_PULL * error)
    variance = shrinkage * between + shrinkage**2 * mean_variance
    return list(map(_probability, expected, variance)), _probability(mean, between + mean_variance)


def _probability(expected_percent: float, variance: float) -> float:
    return 1 - NormalDist(expected_percent, variance**0.5).cdf(MIN_GAIN_PERCENT)


def _variance_between(gains_percent: Floats, weights: Floats) -> float:
    """The variance of the gains beyond what their standard errors explain."""
    if len(weights) < 2:
        return 0.0
    scatter = weights @ (gains_percent - np.average(gains_percent, weights=weights)) ** 2
    return float((scatter - len(weights) + 1) / (weights.sum() - weights @ weights / weights.sum()))
