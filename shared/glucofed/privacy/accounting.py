"""Epsilon from noise, and noise from epsilon, by the dp-accounting library.

Each release is a Gaussian mechanism with a sensitivity of one. Those compose exactly, into one Gaussian mechanism (Dong
et al. 2022). No credit is taken for sampling, because the coordinator knows whom it sampled.
"""

from collections.abc import Iterable

# So that rounding never makes a run spend more than it was given.
MARGIN = 1e-6


def composed(multipliers: Iterable[float]) -> float:
    """The noise multiplier of one release that tells as much as all of these."""
    precision = sum(multiplier**-2 for multiplier in multipliers)
    return precision**-0.5 if precision else float("inf")


def epsilon_of(multipliers: Iterable[float], delta: float) -> float:
    from dp_accounting import gaussian_mechanism

    return float(gaussian_mechanism.get_epsilon_gaussian(composed(multipliers), delta))


def multiplier_for(epsilon: float, delta: float) -> float:
    from dp_accounting import gaussian_mechanism

    return float(gaussian_mechanism.get_sigma_gaussian(epsilon, delta)) * (1 + MARGIN)
