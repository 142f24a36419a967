"""Federated averaging with an optimiser on the server, which takes the mean change as its gradient.

FedAvgM adds momentum (Hsu et al. 2019). FedAdam and FedYogi adapt the step of each weight (Reddi et al. 2021). The
steps are Flower's own.
"""

from typing import Annotated, Any, ClassVar

from flwr.serverapp import strategy
from pydantic import Field

from glucofed.strategies.flower import FlowerBacked

Momentum = Annotated[float, Field(ge=0, lt=1)]
Rate = Annotated[float, Field(gt=0, le=100)]


class FedAvgM(FlowerBacked):
    server_learning_rate: Rate
    server_momentum: Momentum

    def flower_strategy(self) -> strategy.Strategy:
        return strategy.FedAvgM(server_learning_rate=self.server_learning_rate, server_momentum=self.server_momentum)


class _Adaptive(FlowerBacked):
    flower_type: ClassVar[Any]

    eta: Rate
    beta_1: Momentum
    beta_2: Momentum
    tau: Rate

    def flower_strategy(self) -> strategy.Strategy:
        return self.flower_type(eta=self.eta, beta_1=self.beta_1, beta_2=self.beta_2, tau=self.tau)


class FedAdam(_Adaptive):
    flower_type = strategy.FedAdam


class FedYogi(_Adaptive):
    flower_type = strategy.FedYogi
