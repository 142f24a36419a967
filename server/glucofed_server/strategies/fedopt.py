"""Federated averaging with an optimiser on the server, which takes the mean change as its gradient.

FedAvgM adds momentum (Hsu et al. 2019). FedAdam and FedYogi adapt the step of each weight (Reddi et al. 2021). The
steps are Flower's own.
"""

from collections.abc import Callable
from typing import Annotated, ClassVar, cast

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid, strategy
from pydantic import Field

from glucofed.utils.arrays import Arrays
from glucofed_server.strategies.base import ServerStep
from glucofed_server.strategies.fedavg import FedAvg

Momentum = Annotated[float, Field(ge=0, lt=1)]
Rate = Annotated[float, Field(gt=0, le=100)]


class FedAvgM(FedAvg):
    server_learning_rate: Rate
    server_momentum: Momentum

    def server_step(self) -> ServerStep:
        return _FlowerStep(
            strategy.FedAvgM, server_learning_rate=self.server_learning_rate, server_momentum=self.server_momentum
        )


class _Adaptive(FedAvg):
    flower_type: ClassVar[type[strategy.FedAvg]]

    eta: Rate
    beta_1: Momentum
    beta_2: Momentum
    tau: Rate

    def server_step(self) -> ServerStep:
        return _FlowerStep(self.flower_type, eta=self.eta, beta_1=self.beta_1, beta_2=self.beta_2, tau=self.tau)


class FedAdam(_Adaptive):
    flower_type = strategy.FedAdam


class FedYogi(_Adaptive):
    flower_type = strategy.FedYogi


class _FlowerStep:
    """A Flower strategy would also sample nodes and average replies. It is handed the mean as its only reply."""

    def __init__(self, kind: Callable[..., strategy.FedAvg], **settings: float) -> None:
        self._strategy, self._round = kind(fraction_train=0.0, **settings), 0

    def __call__(self, weights: Arrays, mean_change: Arrays) -> Arrays:
        self._round += 1
        # With nothing to sample, this only notes the current weights, and needs no grid.
        self._strategy.configure_train(self._round, _to_record(weights), ConfigRecord(), cast(Grid, None))
        mean = _to_record({name: array + mean_change[name] for name, array in weights.items()})
        content = RecordDict({"arrays": mean, "metrics": MetricRecord({"num-examples": 1})})
        stepped, _ = self._strategy.aggregate_train(self._round, [Message(content, 0, MessageType.TRAIN)])
        assert stepped is not None  # Flower gives None only when there is no reply.
        return {name: array.numpy().astype(weights[name].dtype) for name, array in stepped.items()}


def _to_record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})
