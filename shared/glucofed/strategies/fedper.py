"""FedPer (Arivazhagan et al. 2019): patients share the network's base, and each keeps the last layer as their own.

No change to the last layer is ever sent, so the global model keeps the one that it started with.
"""

from typing import ClassVar

from glucofed.strategies.base import Client
from glucofed.strategies.fedavg import FedAvg
from glucofed.utils.arrays import Arrays


class FedPer(FedAvg):
    trains_all_weights: ClassVar[bool] = False

    def client_update(self, client: Client) -> Arrays:
        start = client.weights
        trained = client.train(start | client.personal)
        client.personal = {name: trained[name] for name in client.last_layer}
        return client.change_to(trained | {name: start[name] for name in client.personal})
