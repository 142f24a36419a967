"""What all neural forecasters share: inputs, the training loop, and the way from torch to plain arrays."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.optim.adamw import adamw

from glucofed.arrays import Arrays, Floats
from glucofed.features.split import Learning
from glucofed.features.windows import Feature, Windows
from glucofed.models.forecaster import Members, UpdateForecaster
from glucofed.models.horizons import TYPICAL_CHANGE_MG_DL
from glucofed.settings import Settings

# The typical size of the change at each horizon. Networks work in this unit, so that every horizon weighs alike.
CHANGE_SCALE_MG_DL = torch.tensor(TYPICAL_CHANGE_MG_DL, dtype=torch.float32)
PREDICT_BATCH_SIZE = 2048


class NetworkSettings(Settings):
    batch_size: int = Field(ge=1, le=8192)
    weight_decay: float = Field(ge=0, le=1)
    learning_rate: float = Field(gt=0, le=1)
    local_steps: int = Field(ge=1, le=10_000)
    tune_learning_rate: float = Field(gt=0, le=1)
    tune_steps: int = Field(ge=0, le=100_000)
    alone_steps: int = Field(ge=1, le=100_000)


@dataclass(frozen=True, eq=False)
class NetworkForecaster(UpdateForecaster):
    settings: NetworkSettings

    @abstractmethod
    def features(self) -> tuple[Feature, ...]:
        """The module's inputs, in the order of its arguments."""

    @abstractmethod
    def build(self) -> nn.Module:
        """A fresh module that gives the scaled change at each horizon."""

    def initial_parameters(self, seed: int) -> Arrays:
        return _to_arrays(self._seeded_module(seed))

    def predict_change(self, windows: Windows) -> Floats:
        batches = zip(*(tensor.split(PREDICT_BATCH_SIZE) for tensor in self._inputs(windows)), strict=True)
        with torch.inference_mode():
            return (torch.cat([self._frozen_module(*batch) for batch in batches]) * CHANGE_SCALE_MG_DL).numpy()

    def train_round(self, train: Windows, seed: int, progress: float, proximal_mu: float) -> Self:
        rates = np.full(self.settings.local_steps, self.settings.learning_rate * (1 - progress))
        return self._trained(train, rates, seed, proximal_mu)

    def fit(self, data: Learning, seed: int) -> Self:
        return self._trained(data.train, _decaying(self.settings.learning_rate, self.settings.alone_steps), seed)

    def adapt(self, data: Learning, seed: int, personal_members: Members) -> Self:
        return self._trained(data.train, _decaying(self.settings.tune_learning_rate, self.settings.tune_steps), seed)

    def batches_per_request(self) -> int:
        return max(self.settings.local_steps, self.settings.tune_steps)

    def _trained(self, train: Windows, rates: Floats, seed: int, proximal_mu: float = 0.0) -> Self:
        """One step of AdamW at each learning rate. `proximal_mu` pulls towards the start (Li et al. 2020)."""
        module, inputs = self._module().train(), self._inputs(train)
        weights = list(module.parameters())
        anchors = [weight.detach().clone() for weight in weights]
        optimiser = _AdamW(weights, self.settings.weight_decay)
        actual, now = torch.from_numpy(train.actual_mg_dl), torch.tensor(train.now_mg_dl[:, None], dtype=torch.float32)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            for rate in rates:
                rows = torch.randint(len(train), (self.settings.batch_size,))
                target = (actual[rows] - now[rows]) / CHANGE_SCALE_MG_DL
                loss = _masked_mse(module(*(tensor[rows] for tensor in inputs)), target)
                if proximal_mu:
                    drift = sum(
                        (weight - anchor).square().sum() for weight, anchor in zip(weights, anchors, strict=True)
                    )
                    loss = loss + proximal_mu / 2 * drift
                optimiser.step(loss, float(rate))
        return self.with_parameters(_to_arrays(module))

    def _inputs(self, windows: Windows) -> list[Tensor]:
        return [torch.from_numpy(windows.feature(feature)) for feature in self.features()]

    def _seeded_module(self, seed: int) -> nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self.build()

    def _module(self) -> nn.Module:
        module = self._seeded_module(0)
        module.load_state_dict({name: torch.tensor(array) for name, array in self.parameters.items()})
        return module

    @cached_property
    def _frozen_module(self) -> nn.Module:
        return self._module().eval()


class _AdamW:
    """torch's fused AdamW through its functional form. The class would first spend 2 s importing the compiler."""

    def __init__(self, weights: list[nn.Parameter], weight_decay: float) -> None:
        self._weights: list[Tensor] = list(weights)
        self._means, self._squares = ([torch.zeros_like(weight) for weight in weights] for _ in range(2))
        self._steps = [torch.zeros(()) for _ in weights]
        self._constants: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": weight_decay}

    def step(self, loss: Tensor, rate: float) -> None:
        # The fused kernel reads each gradient in the memory order of its weight.
        gradients = [gradient.contiguous() for gradient in torch.autograd.grad(loss, self._weights)]
        state: tuple[Any, Any, Any, Any] = (self._means, self._squares, [], self._steps)
        with torch.no_grad():
            adamw(
                self._weights, gradients, *state, lr=rate, fused=True, amsgrad=False, maximize=False, **self._constants
            )


def _masked_mse(output: Tensor, target: Tensor) -> Tensor:
    """Horizons without a real reading teach nothing."""
    known = target.isfinite()
    return ((output - target.nan_to_num()) * known).square().sum() / known.sum().clamp(min=1)


def _decaying(rate: float, steps: int) -> Floats:
    return np.linspace(rate, 0, steps, endpoint=False)


def _to_arrays(module: nn.Module) -> Arrays:
    return {name: tensor.detach().numpy().copy() for name, tensor in module.state_dict().items()}
