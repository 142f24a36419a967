"""What all neural forecasters share. torch is imported on first use, since a coordinator may never need it."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.features.split import TrainingData
from glucofed.features.windows import Feature, Windows
from glucofed.models.base import Members, Penalty, UpdateForecaster
from glucofed.models.comparison import compare
from glucofed.models.networks.device import training_device
from glucofed.utils.arrays import Arrays, Floats
from glucofed.utils.seeds import derive_seed

if TYPE_CHECKING:
    from glucofed.models.networks.training import Network


MAX_STEPS_PER_EPOCH = 2000
LossName = Literal["mse", "mae", "huber", "gmse"]
OptimizerName = Literal["adamw", "adam", "sgd"]


class NetworkSettings(Settings):
    """How a network is trained. Subclass it to take more settings from the model's YAML file.

    Args:
        batch_size: The number of windows in one batch.
        momentum: The decay of the running mean of gradients, which in Adam is beta 1.
        weight_decay: How strongly the optimiser pulls the weights towards zero.
        learning_rate: The rate at the start of training. It falls linearly to zero.
        local_steps: The number of batches that a patient trains in each round.
        tune_learning_rate: The rate at the start of fine-tuning.
        tune_steps: The number of batches of fine-tuning.
        tune_share: How far a personal model goes from the global weights to the fine-tuned ones, up to 1.
        alone_steps: The number of batches when a patient trains without a federation.
        epochs: If given, fine-tuning and training alone go by at most this many epochs, at a constant rate.
        patience: The number of epochs without a gain on validation data after which training stops.
        loss: "mse", "mae", "huber", or "gmse", the glucose-weighted squared error of Del Favero et al. 2012.
        optimizer: "adamw", "adam" or "sgd".
    """

    batch_size: int = Field(ge=1, le=8192)
    momentum: float = Field(ge=0, lt=1)
    weight_decay: float = Field(ge=0, le=1)
    learning_rate: float = Field(gt=0, le=1)
    local_steps: int = Field(ge=1, le=10_000)
    tune_learning_rate: float = Field(gt=0, le=1)
    tune_steps: int = Field(ge=0, le=100_000)
    tune_share: float = Field(gt=0, le=1)
    alone_steps: int = Field(ge=1, le=100_000)
    epochs: int | None = Field(default=None, ge=1, le=1000)
    patience: int = Field(default=10, ge=1, le=1000)
    loss: LossName = "mse"
    optimizer: OptimizerName = "adamw"


@dataclass(frozen=True, eq=False)
class NetworkForecaster(UpdateForecaster):
    """A neural network, which federates by weight updates and is personalised by fine-tuning.

    A subclass gives `name`, `features` and `build`. glucofed makes the instances.

    Args:
        settings: The checked values of the model's YAML file, of the class in `settings_type`.
        parameters: The network's weights, by name.
        members: As in `LocalForecaster`, like the rest.
        tails: The scales of its interval.
        variant: Whom it is for.
        synthetic: Whether it has seen generated patients.
        provenance: The run that made it.
        night_calibration: How that run has recalibrated the risk of a low tonight.
    """

    settings_type: ClassVar[type[Settings]] = NetworkSettings
    # The file in conf/model from which a registered subclass takes its settings, and their class.
    usual_settings: ClassVar[tuple[str, type[Settings]]] = ("common/network", NetworkSettings)
    # True for a network whose loss is part of its design, such as a likelihood.
    has_own_loss: ClassVar[bool] = False
    settings: NetworkSettings

    def __post_init__(self) -> None:
        if self.has_own_loss and self.settings.loss != "mse":
            raise GlucofedError(f"The model '{self.name}' has a loss of its own, so model.loss cannot be changed.")

    @classmethod
    def default_entry(cls) -> dict[str, Any]:
        file, kind = cls.usual_settings
        inherited = kind.defaults().items()
        own = {name: value for name, value in super().default_entry().items() if (name, value) not in inherited}
        return {"defaults": [f"{file}@_here_", "_self_"], **own}

    @abstractmethod
    def features(self) -> tuple[Feature, ...]:
        """The network's inputs, in the order of its arguments."""

    @abstractmethod
    def build(self) -> "Network":
        """A new, untrained torch module."""

    def initial_parameters(self, seed: int) -> Arrays:
        from glucofed.models.networks import training

        with training.seeded(seed):
            return training.to_arrays(self.build())

    def predict_change(self, windows: Windows) -> Floats:
        return self.output_mg_dl(windows)

    def output_mg_dl(self, windows: Windows) -> Floats:
        from glucofed.models.networks import training

        return training.predict(self._frozen_network, windows, self.features())

    def train_round(
        self,
        train: Windows,
        seed: int,
        rate_share: float,
        penalty: Penalty | None = None,
        correction: Arrays | None = None,
    ) -> Self:
        rates = np.full(self.settings.local_steps, self.settings.learning_rate * rate_share)
        return self.with_parameters(self._trained(train, rates, seed, penalty, correction))

    def rate_sum(self, rate_share: float) -> float:
        return self.settings.learning_rate * rate_share * self.settings.local_steps

    def last_layer(self) -> list[str]:
        return self._frozen_network.last_layer()

    def longest_update(self, rate_share: float) -> float:
        """Adam moves a weight by about the learning rate at most in each step, and never all of them so far."""
        weights = sum(array.size for array in self.parameters.values())
        return self.rate_sum(rate_share) * math.sqrt(weights)

    def fit(self, data: TrainingData, seed: int) -> Self:
        return self.with_parameters(self._alone(data, self.settings.learning_rate, self.settings.alone_steps, seed))

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        tuned = self._alone(data, self.settings.tune_learning_rate, self.settings.tune_steps, seed)
        return self.towards(tuned, self.settings.tune_share)

    def batches_per_request(self) -> int:
        tune_steps = self.settings.epochs * MAX_STEPS_PER_EPOCH if self.settings.epochs else self.settings.tune_steps
        return max(self.settings.local_steps, tune_steps)

    def windows_per_step(self) -> int:
        return self.settings.batch_size

    def _alone(self, data: TrainingData, rate: float, steps: int, seed: int) -> Arrays:
        """Steps at a falling rate, or else epochs at a constant one until validation stops gaining."""
        if self.settings.epochs is None:
            return self._trained(data.train, np.linspace(rate, 0, steps, endpoint=False), seed)
        rates = np.full(min(-(-len(data.train) // self.settings.batch_size), MAX_STEPS_PER_EPOCH), rate)
        best, best_epoch, latest = self, 0, self
        for epoch in range(1, self.settings.epochs + 1):
            latest = latest.with_parameters(latest._trained(data.train, rates, derive_seed(seed, epoch)))
            if compare(latest, best, data.validation).is_better():
                best, best_epoch = latest, epoch
            elif epoch - best_epoch >= self.settings.patience:
                break
        return best.parameters

    def _trained(
        self, train: Windows, rates: Floats, seed: int, penalty: Penalty | None = None, correction: Arrays | None = None
    ) -> Arrays:
        from glucofed.models.networks import training

        network, batch_size = training.load_network(self.build, self.parameters), self.windows_per_step()
        with training.seeded(seed):
            training.train(
                network.to(training_device()),
                train,
                self.features(),
                rates,
                self.settings,
                batch_size,
                penalty,
                correction,
            )
        return training.to_arrays(network)

    @cached_property
    def _frozen_network(self) -> "Network":
        from glucofed.models.networks import training

        return training.load_network(self.build, self.parameters).eval()
