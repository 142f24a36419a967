"""Epsilon from noise, and noise from epsilon, by the dp-accounting library.

Each aggregate is a Gaussian mechanism with a sensitivity of one. These compose exactly into one Gaussian mechanism
(Dong et al. 2022). No amplification by sampling is claimed, because the coordinator knows which sites it sampled.
"""

from collections.abc import Iterable

# This much extra noise keeps rounding errors from taking a run over its budget.
MARGIN = 1e-6


def composed(multipliers: Iterable[float]) -> float:
    """The noise multiplier of a single aggregate that has the same privacy cost as all of these together."""
    precision = sum(multiplier**-2 for multiplier in multipliers)
    return precision**-0.5 if precision else float("inf")


def epsilon_of(multipliers: Iterable[float], delta: float) -> float:
    from dp_accounting import gaussian_mechanism

    return float(gaussian_mechanism.get_epsilon_gaussian(composed(multipliers), delta))


def multiplier_for(epsilon: float, delta: float) -> float:
    from dp_accounting import gaussian_mechanism

    return float(gaussian_mechanism.get_sigma_gaussian(epsilon, delta)) * (1 + MARGIN)
