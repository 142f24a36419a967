"""Training and running a torch module, and converting its weights to and from plain arrays."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

from glucofed.features.windows import Feature, Windows
from glucofed.models.horizons import IS_KNOT, KNOT_COUNT, KNOTS_TO_PATH, TYPICAL_CHANGE_MG_DL, fill_horizons
from glucofed.utils.arrays import Arrays, Floats

# Networks work in this unit, so that every horizon weighs alike.
CHANGE_SCALE_MG_DL = torch.tensor(TYPICAL_CHANGE_MG_DL, dtype=torch.float32)
KNOT_COLUMNS = torch.tensor(np.flatnonzero(IS_KNOT))
JOIN_KNOTS = torch.tensor(KNOTS_TO_PATH)
JOIN_SPREADS = torch.tensor(fill_horizons(np.eye(KNOT_COUNT), IS_KNOT, from_zero=False).T, dtype=torch.float32)
PREDICT_BATCH_SIZE = 1024


class Network(nn.Module):
    """Gives the scaled change at each horizon."""

    def loss(self, inputs: Sequence[Tensor], target: Tensor) -> Tensor:
        return mean_where_known((self(*inputs) - target.nan_to_num()).square(), target)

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
        return self.knots(inputs) @ JOIN_KNOTS


def mean_where_known(losses: Tensor, target: Tensor) -> Tensor:
    """The mean loss over the horizons that have a real reading."""
    known = target.isfinite()
    return (losses * known).sum() / known.sum().clamp(min=1)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def load_network(build: Callable[[], Network], arrays: Arrays) -> Network:
    with seeded(0):
        network = build()
    network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
    return network


def to_arrays(network: Network) -> Arrays:
    return {name: tensor.detach().numpy().copy() for name, tensor in network.state_dict().items()}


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
    *,
    batch_size: int,
    momentum: float,
    weight_decay: float,
    proximal_mu: float,
) -> None:
    """One step of AdamW at each learning rate. `proximal_mu` pulls towards the start (Li et al. 2020)."""
    inputs, weights = _inputs(windows, features), list(network.parameters())
    anchors = [weight.detach().clone() for weight in weights] if proximal_mu else []
    optimiser = _AdamW(weights, momentum, weight_decay)
    actual, now = torch.from_numpy(windows.actual_mg_dl), torch.tensor(windows.now_mg_dl[:, None], dtype=torch.float32)
    for rate in rates:
        rows = torch.randint(len(windows), (batch_size,))
        target = (actual.index_select(0, rows) - now.index_select(0, rows)) / CHANGE_SCALE_MG_DL
        loss = network.loss([tensor.index_select(0, rows) for tensor in inputs], target)
        if proximal_mu:
            drift = sum((weight - anchor).square().sum() for weight, anchor in zip(weights, anchors, strict=True))
            loss = loss + proximal_mu / 2 * drift
        optimiser.step(loss, float(rate))
        network.constrain()


def _inputs(windows: Windows, features: Sequence[Feature]) -> list[Tensor]:
    return [torch.from_numpy(windows.feature(feature)) for feature in features]


class _AdamW:
    """torch's fused AdamW through its functional form. The class would first spend 2 s importing the compiler."""

    def __init__(self, weights: list[nn.Parameter], momentum: float, weight_decay: float) -> None:
        self._weights: list[Tensor] = list(weights)
        self._means, self._squares = ([torch.zeros_like(weight) for weight in weights] for _ in range(2))
        self._steps = [torch.zeros(()) for _ in weights]
        self._constants: dict[str, Any] = {"beta1": momentum, "beta2": 0.999, "eps": 1e-8, "weight_decay": weight_decay}

    def step(self, loss: Tensor, rate: float) -> None:
        # The fused kernel reads each gradient in the memory order of its weight.
        gradients = [gradient.contiguous() for gradient in torch.autograd.grad(loss, self._weights)]
        state: tuple[Any, Any, Any, Any] = (self._means, self._squares, [], self._steps)
        with torch.no_grad():
            adamw(
                self._weights, gradients, *state, lr=rate, fused=True, amsgrad=False, maximize=False, **self._constants
            )
