"""Adaptive single-component Metropolis-Hastings, and whether its chain can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glucofed.utils.arrays import Floats

BURN_IN_SHARE = 0.3
# This is the optimal acceptance rate when one component moves at a time.
WANTED_ACCEPTANCE = 0.44
# The shares of the burn-in at which the components are decorrelated.
TURNS = (0.1, 0.2, 0.4, 0.8)
SEGMENTS = 4


@dataclass(frozen=True)
class Chain:
    """After the burn-in: draws x components, and the share of proposals accepted for each component."""

    draws: Floats
    acceptance: Floats

    def r_hat(self) -> Floats:
        """Near 1 if the chain's quarters agree."""
        segments = self.draws[len(self.draws) % SEGMENTS :].reshape(SEGMENTS, -1, self.draws.shape[1])
        within, length = segments.var(axis=1, ddof=1).mean(axis=0), segments.shape[1]
        between = segments.mean(axis=1).var(axis=0, ddof=1)
        return np.sqrt((length - 1) / length + (between + 1e-12) / (within + 1e-14))

    def effective_draws(self) -> Floats:
        """Sums the autocorrelations up to the first that is not positive."""
        count, centred = len(self.draws), self.draws - self.draws.mean(axis=0)
        covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * count, axis=0)) ** 2, axis=0)[:count]
        correlation = (covariance + 1e-12) / (covariance[0] + 1e-12)
        return count / (2 * (correlation * (correlation > 0).cumprod(axis=0)).sum(axis=0) - 1)


def sample(log_density: Callable[[Floats], float], start: Floats, scale: Floats, sweeps: int, seed: int) -> Chain:
    """A sweep proposes a move of each component in turn. The proposals adapt during the burn-in alone.

    Each step size is tuned to the wanted acceptance rate. A move of one component also moves the later ones, by the
    covariance of the draws so far. Without that, correlated parameters would need many times more sweeps.
    """
    rng, count, burn_in = np.random.default_rng(seed), len(start), round(BURN_IN_SHARE * sweeps)
    moves, sizes, draws, accepted = np.diag(scale), np.full(count, 0.5), np.zeros((sweeps, count)), np.zeros(count)
    point, density, last_turn = start, log_density(start), 0
    for sweep in range(sweeps):
        if sweep in [round(share * burn_in) for share in TURNS] and sweep // 2 > 2 * count:
            covariance = np.cov(draws[sweep // 2 : sweep].T).reshape(count, count)
            steadied = 0.95 * covariance + np.diag(0.05 * covariance.diagonal() + 1e-10)
            moves, sizes, last_turn = np.linalg.cholesky(steadied).T, np.full(count, 2.4), sweep
        for component, (step, threshold) in enumerate(
            zip(rng.normal(size=count), np.log(rng.random(count)), strict=True)
        ):
            proposal = point + step * sizes[component] * moves[component]
            if is_accepted := (proposed := log_density(proposal)) - density > threshold:
                point, density = proposal, proposed
            if sweep < burn_in:
                sizes[component] *= np.exp((is_accepted - WANTED_ACCEPTANCE) / (1 + sweep - last_turn) ** 0.5)
            else:
                accepted[component] += is_accepted
        draws[sweep] = point
    return Chain(draws[burn_in:], accepted / (sweeps - burn_in))
