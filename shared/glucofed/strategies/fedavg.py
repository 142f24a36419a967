"""Federated averaging (McMahan et al. 2017).

In each round, every patient trains the global weights for a few batches, and the next global weights are the mean of
the results. Patients send their change rather than their weights, which gives the same mean and can be clipped.

The paper weights each client by its number of examples. Here every patient weighs alike, as in the scores, or
5-minute sensors would outvote 15-minute ones.
"""

from collections.abc import Sequence
from dataclasses import replace

from glucofed.privacy.sums import Sum, add_up
from glucofed.strategies.base import Client, Server, Strategy
from glucofed.strategies.by_site import clipped_mean, each_update
from glucofed.utils.arrays import Arrays


class FedAvg(Strategy):
    """Federated averaging. A strategy of your own subclasses it, and changes one of its two parts, or both.

    Its settings are pydantic fields. With `needs_each_update = True` in the class, `server.updates` is filled in, and
    the strategy is refused unless `privacy=none`.

    Args:
        fraction_train: The share of the sites that train in each round.
        name: The name by which it is chosen.
    """

    def client_update(self, client: Client) -> Arrays:
        """The client's part. Returns the change to the global weights, which is all that the patient sends.

        Args:
            client: The patient, in this round.
        """
        return client.change_to(client.train(client.weights))

    def server_update(self, server: Server) -> Arrays:
        """The server's part. Returns the next global weights.

        Args:
            server: The coordinator, after this round.
        """
        return {name: array + server.mean_change[name] for name, array in server.weights.items()}

    @property
    def has_client_part(self) -> bool:
        return type(self).client_update is not FedAvg.client_update

    def aggregate(self, updates: Sequence[Sum], clip_norm: float | None) -> Sum:
        total = clipped_mean(updates, clip_norm) if clip_norm else add_up(updates)
        return replace(total, arrays=total.arrays | each_update(updates, clip_norm)) if self.sees_each_site else total
