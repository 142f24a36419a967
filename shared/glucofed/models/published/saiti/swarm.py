"""Particle swarm optimisation within a box."""

from collections.abc import Callable

import numpy as np

from glucofed.utils.arrays import Floats

# The usual constricted values, under which a swarm settles without a limit on speed.
INERTIA, ATTRACTION = 0.73, 1.5


def minimise(
    cost: Callable[[Floats], float], start: Floats, bounds: tuple[float, float], particles: int, moves: int, seed: int
) -> Floats:
    """One particle begins at `start`, so the result is no worse than that."""
    rng = np.random.default_rng(seed)
    position = np.vstack([start, rng.uniform(*bounds, (particles - 1, len(start)))])
    velocity, own_best, own_cost = np.zeros_like(position), position.copy(), np.full(particles, np.inf)
    for _ in range(moves + 1):
        costs = np.array([cost(each) for each in position])
        better = costs < own_cost
        own_best[better], own_cost[better] = position[better], costs[better]
        own_pull, swarm_pull = ATTRACTION * rng.random((2, *position.shape))
        velocity *= INERTIA
        velocity += own_pull * (own_best - position) + swarm_pull * (own_best[own_cost.argmin()] - position)
        position = np.clip(position + velocity, *bounds)
    return own_best[own_cost.argmin()]
