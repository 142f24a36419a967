"""FedProx (Li et al. 2020): federated averaging in which a penalty keeps each patient near the global weights.

The patient adds the penalty to the loss, in `glucofed.models.nn.training.train`.
"""

from pydantic import Field

from glucofed_server.strategies.fedavg import FedAvg


class FedProx(FedAvg):
    proximal_mu: float = Field(gt=0, le=100)

    def client_settings(self) -> dict[str, float]:
        return {"proximal_mu": self.proximal_mu}
