"""Any strategy of Flower's as the server's part. glucofed still samples the sites, and sends the messages."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, ClassVar, Self, cast

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid, strategy
from pydantic import Field, model_validator

from glucofed.errors import GlucofedError, RunFailedError, suggest
from glucofed.strategies.base import Server, SiteUpdate
from glucofed.strategies.fedavg import FedAvg
from glucofed.utils.arrays import Arrays

# These use nothing but the weighted mean of the replies, so one reply with that mean gives the same result.
USING_THE_MEAN = (strategy.FedAvg, strategy.FedAvgM, strategy.FedAdagrad, strategy.FedAdam, strategy.FedYogi)


class FlowerBacked(FedAvg):
    @abstractmethod
    def flower_strategy(self) -> strategy.Strategy:
        """A new one, since it keeps state such as momentum."""

    def server_update(self, server: Server) -> Arrays:
        if "flower" not in server.state:
            server.state["flower"] = self.flower_strategy()
        flower, weights = server.state["flower"], server.weights
        updates = server.updates or [SiteUpdate(server.mean_change, 1, 0.0)]
        # This is where a strategy notes the current weights. Its messages are not sent.
        nodes = cast(Grid, _Nodes(len(updates)))
        self._check(flower.configure_train(server.round, _record(weights), ConfigRecord(), nodes))
        replies = [_reply(flower, weights, update, node) for node, update in enumerate(updates)]
        if (stepped := flower.aggregate_train(server.round, replies)[0]) is None:
            raise RunFailedError(f"{type(flower).__name__} made no weights of the {len(replies)} sites' updates.")
        return {name: array.numpy() for name, array in stepped.items()}

    def _check(self, messages: Iterable[Message]) -> None:
        records = (record for message in messages for record in message.content.config_records.values())
        if asked := sorted({key for record in records for key in record} - {"server-round"}):
            raise GlucofedError(
                f"This Flower strategy tells its clients to apply {', '.join(asked)}, which glucofed's do not read. "
                "Give it a client's part by subclassing FedAvg, or use strategy=fedprox, clip_norm=N or privacy=dp."
            )


class Plugged(FlowerBacked):
    """A registered one. `options` are the arguments of its class."""

    make: ClassVar[Callable[..., strategy.Strategy]]

    options: dict[str, Any] = Field(default_factory=dict)

    def flower_strategy(self) -> strategy.Strategy:
        return type(self).make(**self.options)

    @model_validator(mode="after")
    def _can_be_made(self) -> Self:
        try:
            self.flower_strategy()
        except TypeError as error:
            raise ValueError(f"{error}. Give its arguments as strategy.options.NAME=VALUE") from None
        return self

    @cached_property
    def sees_each_site(self) -> bool:
        return type(self.flower_strategy()).aggregate_train not in [each.aggregate_train for each in USING_THE_MEAN]


class Flower(Plugged):
    """One that comes with Flower, by the name of its class."""

    class_name: str

    def flower_strategy(self) -> strategy.Strategy:
        names = {*strategy.__all__} - {"Strategy", "Result"}
        if self.class_name not in names:
            raise ValueError(f"Flower has no strategy '{self.class_name}'. {suggest(self.class_name, names)[:-1]}")
        return getattr(strategy, self.class_name)(**self.options)


class _Nodes:
    """As much of a Grid as sampling needs. A strategy that waits for more nodes finds them when it looks again."""

    def __init__(self, count: int) -> None:
        self._count = max(count, 2)

    def get_node_ids(self) -> range:
        self._count *= 2
        return range(self._count // 2)


def _reply(flower: strategy.Strategy, weights: Arrays, update: SiteUpdate, node: int) -> Message:
    count, loss = getattr(flower, "weighted_by_key", "num-examples"), getattr(flower, "train_loss_key", "train_loss")
    trained = _record({name: array + update.change[name] for name, array in weights.items()})
    content = RecordDict({"arrays": trained, "metrics": MetricRecord({count: update.patients, loss: update.loss})})
    return Message(content, reply_to=Message(RecordDict(), node, MessageType.TRAIN))


def _record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})
