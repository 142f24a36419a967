"""Federated averaging (McMahan et al. 2017).

In each round, every patient trains the global weights for a few batches, and the next global weights are the mean of
the results. Patients send their change rather than their weights, which gives the same mean and can be clipped.

The paper weights each client by its number of examples. Here every patient weighs alike, as in the scores, or
5-minute sensors would outvote 15-minute ones.
"""

from collections.abc import Sequence

from glucofed.privacy.sums import Sum, add_up
from glucofed.utils.arrays import Arrays
from glucofed_server.strategies.base import ServerStep, Strategy
from glucofed_server.strategies.clipping import clipped_mean


class FedAvg(Strategy):
    def aggregate(self, updates: Sequence[Sum], clip_norm: float | None) -> Sum:
        return clipped_mean(updates, clip_norm) if clip_norm else add_up(updates)

    def server_step(self) -> ServerStep:
        return add_change


def add_change(weights: Arrays, mean_change: Arrays) -> Arrays:
    return {name: (array + mean_change[name]).astype(array.dtype) for name, array in weights.items()}
