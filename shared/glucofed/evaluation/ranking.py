"""Which of several models is best, and how sure that is. It needs the extra `studies`.

Errors minutes apart are nearly the same error. So nothing here resamples single forecasts: it draws whole patients, or
runs of consecutive blocks of time.
"""

import numpy as np
import pandas as pd
from scipy import stats

from glucofed.records.units import HOUR_S
from glucofed.utils.arrays import Floats

BLOCK_S = 6 * HOUR_S
# The mean length of a run in the stationary bootstrap: a day.
BLOCKS_PER_RUN = 4
MIN_BLOCKS = 2 * BLOCKS_PER_RUN
SIGNIFICANCE = 0.05
# Keeps the strength of a model that always wins, or always loses, finite.
PRIOR_STRENGTH = 0.01
_TAILS = (SIGNIFICANCE / 2, 1 - SIGNIFICANCE / 2)


def mean_with_interval(by_patient: Floats) -> tuple[float, float, float]:
    """The mean, and Student's 95% interval for it. Patients without a figure are passed over."""
    known = by_patient[np.isfinite(by_patient)]
    if len(known) < 2:
        return float(known[0]) if len(known) else np.nan, np.nan, np.nan
    margin = stats.t.ppf(_TAILS[1], len(known) - 1) * known.std(ddof=1) / np.sqrt(len(known))
    return float(known.mean()), float(known.mean() - margin), float(known.mean() + margin)


def chances_of_winning(errors: Floats, resamples: int, seed: int) -> Floats:
    """Fit a Plackett-Luce model to patients x horizons x models. Gives models x (chance, its 95% interval)."""
    import choix

    def chances(drawn: Floats) -> Floats:
        rankings = drawn.reshape(-1, errors.shape[-1]).argsort(axis=1).tolist()
        strengths = np.exp(choix.ilsr_rankings(errors.shape[-1], rankings, PRIOR_STRENGTH, max_iter=10_000, tol=1e-2))
        return strengths / strengths.sum()

    if len(errors) < 2:
        return np.column_stack([chances(errors), np.full((errors.shape[-1], 2), np.nan)])
    draws = np.random.default_rng(seed).integers(len(errors), size=(resamples, len(errors)))
    return np.column_stack([chances(errors), *np.quantile([chances(errors[rows]) for rows in draws], _TAILS, axis=0)])


def confidence_set_p_values(losses: Floats, resamples: int, seed: int) -> Floats:
    """`losses` is blocks x models. The model confidence set is the models with a p-value over `SIGNIFICANCE`."""
    from arch.bootstrap import MCS

    test = MCS(pd.DataFrame(losses), SIGNIFICANCE, resamples, BLOCKS_PER_RUN, seed=seed)
    test.compute()
    return test.pvalues.sort_index().to_numpy()[:, 0]


def superiority_p_values(losses: Floats, resamples: int, seed: int) -> Floats:
    """The consistent p-value of the test of superior predictive ability: it is small if some other model is better."""
    from arch.bootstrap import SPA

    def p_value(model: int) -> float:
        test = SPA(
            losses[:, model], np.delete(losses, model, axis=1), block_size=BLOCKS_PER_RUN, reps=resamples, seed=seed
        )
        test.compute()
        return float(test.pvalues["consistent"])

    return np.array([p_value(model) for model in range(losses.shape[1])])


def rmse_difference_interval(one: Floats, other: Floats, resamples: int, seed: int) -> tuple[float, float]:
    """For a single patient, from blocks x models on each side: the 95% interval of the difference in mean RMSE."""
    from arch.bootstrap import StationaryBootstrap

    def difference(first: Floats, second: Floats) -> Floats:
        return np.atleast_1d(np.sqrt(first.mean(axis=0)).mean() - np.sqrt(second.mean(axis=0)).mean())

    drawn = StationaryBootstrap(BLOCKS_PER_RUN, one, other, seed=seed).apply(difference, resamples)
    low, high = np.quantile(drawn, _TAILS)
    return float(low), float(high)
