"""Training and running a torch module, and converting its weights to and from plain arrays."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from glucofed.features.windows import Feature, Windows
from glucofed.models.base import Penalty
from glucofed.models.horizons import IS_KNOT, KNOTS_TO_LEVELS, KNOTS_TO_PATH
from glucofed.models.networks.device import training_device
from glucofed.models.networks.losses import CHANGE_SCALE_MG_DL, Criterion
from glucofed.utils.arrays import Arrays, Floats

if TYPE_CHECKING:
    from glucofed.models.networks.network import NetworkSettings

KNOT_COLUMNS = torch.tensor(np.flatnonzero(IS_KNOT))
_JOIN_KNOTS = torch.tensor(KNOTS_TO_PATH)
_JOIN_SPREADS = torch.tensor(KNOTS_TO_LEVELS)
PREDICT_BATCH_SIZE = 1024


class Network(nn.Module):
    """Gives the scaled change at each horizon."""

    # Training sets this for each batch.
    criterion: Criterion

    def loss(self, inputs: Sequence[Tensor], target: Tensor) -> Tensor:
        return mean_where_known(self.criterion(target.nan_to_num() - self(*inputs)), target)

    def last_layer(self) -> list[str]:
        """The names of the weights of the module that was made last."""
        names = [name for name, _ in self.named_parameters()]
        return [name for name in names if name.rpartition(".")[0] == names[-1].rpartition(".")[0]]

    def constrain(self) -> None:
        """Bring the weights back within any bounds that the network has. It is called after each step."""


class KnotNetwork(Network):
    """A torch module that forecasts a point every 15 minutes (a knot). Straight lines join the knots into a path.

    A subclass gives `knots`.
    """

    @abstractmethod
    def knots(self, inputs: Tensor) -> Tensor:
        """The change at each of `KNOT_COUNT` knots, in units of a typical change at its horizon.

        Args:
            inputs: A batch of the rows that the model's feature gives.
        """

    def forward(self, inputs: Tensor) -> Tensor:
        return join_knots(self.knots(inputs))


def join_knots(changes: Tensor) -> Tensor:
    return changes @ _JOIN_KNOTS.to(changes.device)


def join_spreads(spreads: Tensor) -> Tensor:
    return spreads @ _JOIN_SPREADS.to(spreads.device)


def mean_where_known(losses: Tensor, target: Tensor) -> Tensor:
    """The mean loss over the horizons that have a real reading."""
    known = target.isfinite()
    return (losses * known).sum() / known.sum().clamp(min=1)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    gpus = [torch.cuda.current_device()] if training_device() == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed(seed)
        yield


def load_network(build: Callable[[], Network], arrays: Arrays) -> Network:
    with seeded(0):
        network = build()
    network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
    return network


def to_arrays(network: Network) -> Arrays:
    return {name: tensor.numpy(force=True).copy() for name, tensor in network.state_dict().items()}


def predict(network: Network, windows: Windows, features: Sequence[Feature]) -> Floats:
    """The output in mg/dL."""
    batches = zip(*(tensor.split(PREDICT_BATCH_SIZE) for tensor in _inputs(windows, features)), strict=True)
    with torch.inference_mode():
        return (torch.cat([network(*batch) for batch in batches]) * CHANGE_SCALE_MG_DL).numpy()


def train(
    network: Network,
    windows: Windows,
    features: Sequence[Feature],
    rates: Floats,
    settings: "NetworkSettings",
    batch_size: int,
    penalty: Penalty | None,
    correction: Arrays | None,
) -> None:
    """One step at each learning rate. The windows stay on the CPU, and each batch goes to the network's device."""
    inputs, weights, device = _inputs(windows, features), dict(network.named_parameters()), training_device()
    shifts = [(weights[name], torch.tensor(shift)) for name, shift in (correction or {}).items() if name in weights]
    readings, optimizer = torch.from_numpy(windows.actual_mg_dl), _optimizer(network, settings)
    now = torch.tensor(windows.now_mg_dl[:, None], dtype=torch.float32)
    for rate in map(float, rates):
        rows = torch.randint(len(windows), (batch_size,))
        actual = readings.index_select(0, rows)
        target = (actual - now.index_select(0, rows)) / CHANGE_SCALE_MG_DL
        network.criterion = Criterion(settings.loss, actual.to(device))
        loss = network.loss([feature.index_select(0, rows).to(device) for feature in inputs], target.to(device))
        optimizer.zero_grad()
        (loss + penalty(weights) if penalty else loss).backward()
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step()
        with torch.no_grad():
            for weight, shift in shifts:
                weight.sub_(shift.to(weight), alpha=rate)
            network.constrain()


def _optimizer(network: Network, settings: "NetworkSettings") -> torch.optim.Optimizer:
    weights, decay = network.parameters(), settings.weight_decay
    if settings.optimizer == "sgd":
        return torch.optim.SGD(weights, momentum=settings.momentum, weight_decay=decay)
    adam = torch.optim.AdamW if settings.optimizer == "adamw" else torch.optim.Adam
    return adam(weights, betas=(settings.momentum, 0.999), weight_decay=decay, fused=True)


def _inputs(windows: Windows, features: Sequence[Feature]) -> list[Tensor]:
    return [torch.from_numpy(windows.feature(feature)) for feature in features]
