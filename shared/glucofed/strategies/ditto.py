"""Ditto (Li et al. 2021): each patient also trains personal weights, which a penalty keeps near the global ones.

The global model is that of federated averaging. The personal weights start from the first global ones that the patient
receives, and never leave the site.
"""

from typing import ClassVar

from pydantic import Field

from glucofed.strategies.base import Client
from glucofed.strategies.fedavg import FedAvg
from glucofed.strategies.fedprox import proximal
from glucofed.utils.arrays import Arrays


class Ditto(FedAvg):
    trainings_per_round: ClassVar[int] = 2

    # The paper's lambda. With 0 each patient trains alone, and a large value gives the global model.
    proximal_mu: float = Field(ge=0, le=100)

    def client_update(self, client: Client) -> Arrays:
        client.personal = client.train(client.weights | client.personal, proximal(client.weights, self.proximal_mu))
        return super().client_update(client)
