"""FedProx (Li et al. 2020): federated averaging in which a penalty keeps each patient near the global weights."""

from typing import Any

from pydantic import Field

from glucofed.models.base import Penalty
from glucofed.strategies.base import Client
from glucofed.strategies.fedavg import FedAvg
from glucofed.utils.arrays import Arrays


class FedProx(FedAvg):
    proximal_mu: float = Field(gt=0, le=100)

    def client_update(self, client: Client) -> Arrays:
        return client.change_to(client.train(client.weights, proximal(client.weights, self.proximal_mu)))


def proximal(anchor: Arrays, mu: float) -> Penalty:
    """Half of `mu` times the squared distance from the anchor."""

    def penalty(weights: dict[str, Any]) -> Any:
        return mu / 2 * sum((each - each.new_tensor(anchor[name])).square().sum() for name, each in weights.items())

    return penalty
