"""Flower's strategies as server optimisers.

A strategy would normally sample nodes and average their replies. Here sampling is seeded and the average comes from
one sum, so the strategy is handed that average as a single reply and does what is left: the step on the global model.
"""

from typing import Annotated, Any, Literal

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid, strategy
from pydantic import Field

from glucofed.arrays import Arrays
from glucofed.settings import Settings

Momentum = Annotated[float, Field(ge=0, lt=1)]
Rate = Annotated[float, Field(gt=0, le=100)]


class _Sampling(Settings):
    fraction_train: float = Field(gt=0, le=1)


class FedAvg(_Sampling):
    name: Literal["fedavg"]


class FedProx(_Sampling):
    name: Literal["fedprox"]
    proximal_mu: Rate


class _Momentum(_Sampling):
    server_learning_rate: Rate
    server_momentum: Momentum


class FedAvgM(_Momentum):
    name: Literal["fedavgm"]


class FedMedian(_Momentum):
    name: Literal["fedmedian"]


class FedTrimmedAvg(_Momentum):
    name: Literal["fedtrimmedavg"]
    trim: float = Field(gt=0, lt=0.5)


class FedAdaptive(_Sampling):
    name: Literal["fedadam", "fedyogi"]
    eta: Rate
    beta_1: Momentum
    beta_2: Momentum
    tau: Rate


StrategySettings = Annotated[
    FedAvg | FedProx | FedAvgM | FedAdaptive | FedMedian | FedTrimmedAvg, Field(discriminator="name")
]
FLOWER_STRATEGIES: dict[str, type[strategy.FedAvg]] = {
    "fedavg": strategy.FedAvg,
    "fedprox": strategy.FedProx,
    "fedavgm": strategy.FedAvgM,
    "fedadam": strategy.FedAdam,
    "fedyogi": strategy.FedYogi,
    # These take the step of FedAvgM, from another centre than the mean.
    "fedmedian": strategy.FedAvgM,
    "fedtrimmedavg": strategy.FedAvgM,
}


class ServerOptimiser:
    def __init__(self, settings: StrategySettings, grid: Grid) -> None:
        self.proximal_mu = settings.proximal_mu if isinstance(settings, FedProx) else 0.0
        self._grid = grid
        # With nothing to sample, `configure_train` only takes note of the current weights.
        arguments: dict[str, Any] = settings.model_dump(exclude={"name", "trim"}) | {"fraction_train": 0.0}
        self._strategy = FLOWER_STRATEGIES[settings.name](**arguments)
        self._steps = 0

    def step(self, weights: Arrays, mean_change: Arrays) -> Arrays:
        self._steps += 1
        self._strategy.configure_train(self._steps, _to_record(weights), ConfigRecord(), self._grid)
        average = _to_record({name: array + mean_change[name] for name, array in weights.items()})
        content = RecordDict({"arrays": average, "metrics": MetricRecord({"num-examples": 1})})
        stepped, _ = self._strategy.aggregate_train(self._steps, [Message(content, 0, MessageType.TRAIN)])
        assert stepped is not None  # Flower gives None only when there is no reply.
        return {name: array.numpy().astype(weights[name].dtype) for name, array in stepped.items()}


def _to_record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})
