"""What all neural forecasters share. torch is imported on first use, which a coordinator may never come to."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from pydantic import Field

from glucofed.arrays import Arrays, Floats
from glucofed.features.split import Learning
from glucofed.features.windows import Feature, Windows
from glucofed.models.forecaster import Members, UpdateForecaster
from glucofed.models.personal import relative_error
from glucofed.seeds import derive_seed
from glucofed.settings import Settings

if TYPE_CHECKING:
    from glucofed.models.training import Network


MAX_STEPS_PER_EPOCH = 2000


class NetworkSettings(Settings):
    batch_size: int = Field(ge=1, le=8192)
    momentum: float = Field(ge=0, lt=1)
    weight_decay: float = Field(ge=0, le=1)
    learning_rate: float = Field(gt=0, le=1)
    local_steps: int = Field(ge=1, le=10_000)
    tune_learning_rate: float = Field(gt=0, le=1)
    tune_steps: int = Field(ge=0, le=100_000)
    tune_share: float = Field(gt=0, le=1)
    alone_steps: int = Field(ge=1, le=100_000)
    # With a number, these take the place of `tune_steps` and `alone_steps`.
    epochs: int | None = Field(default=None, ge=1, le=1000)
    patience: int = Field(default=10, ge=1, le=1000)


@dataclass(frozen=True, eq=False)
class NetworkForecaster(UpdateForecaster):
    settings_type: ClassVar[type[Settings]] = NetworkSettings
    settings: NetworkSettings

    @abstractmethod
    def features(self) -> tuple[Feature, ...]:
        """The network's inputs, in the order of its arguments."""

    @abstractmethod
    def build(self) -> "Network": ...

    def initial_parameters(self, seed: int) -> Arrays:
        from glucofed.models import training

        with training.seeded(seed):
            return training.to_arrays(self.build())

    def predict_change(self, windows: Windows) -> Floats:
        return self.output_mg_dl(windows)

    def output_mg_dl(self, windows: Windows) -> Floats:
        from glucofed.models import training

        return training.run(self._frozen_network, windows, self.features())

    def train_round(self, train: Windows, seed: int, progress: float, proximal_mu: float) -> Self:
        rates = np.full(self.settings.local_steps, self.settings.learning_rate * (1 - progress))
        return self.with_parameters(self._trained(train, rates, seed, proximal_mu))

    def fit(self, data: Learning, seed: int) -> Self:
        return self.with_parameters(self._alone(data, self.settings.learning_rate, self.settings.alone_steps, seed))

    def adapt(self, data: Learning, seed: int, personal_members: Members) -> Self:
        """Going only a share of the way to the fine-tuned weights overfits less."""
        tuned = self._alone(data, self.settings.tune_learning_rate, self.settings.tune_steps, seed)
        share = self.settings.tune_share
        return self.with_parameters({name: share * tuned[name] + (1 - share) * self.parameters[name] for name in tuned})

    def batches_per_request(self) -> int:
        tune_steps = self.settings.epochs * MAX_STEPS_PER_EPOCH if self.settings.epochs else self.settings.tune_steps
        return max(self.settings.local_steps, tune_steps)

    def windows_per_step(self) -> int:
        return self.settings.batch_size

    def _alone(self, data: Learning, rate: float, steps: int, seed: int) -> Arrays:
        """Steps at a falling rate, or else epochs at a constant one until validation stops gaining."""
        if self.settings.epochs is None:
            return self._trained(data.train, np.linspace(rate, 0, steps, endpoint=False), seed)
        rates = np.full(min(-(-len(data.train) // self.settings.batch_size), MAX_STEPS_PER_EPOCH), rate)
        best, best_epoch, latest = self, 0, self
        for epoch in range(1, self.settings.epochs + 1):
            latest = latest.with_parameters(latest._trained(data.train, rates, derive_seed(seed, epoch)))
            if relative_error(latest, best, data.validation) < 1:
                best, best_epoch = latest, epoch
            elif epoch - best_epoch >= self.settings.patience:
                break
        return best.parameters

    def _trained(self, train: Windows, rates: Floats, seed: int, proximal_mu: float = 0.0) -> Arrays:
        from glucofed.models import training

        network = training.holding(self.build, self.parameters)
        with training.seeded(seed):
            training.train(
                network,
                train,
                self.features(),
                rates,
                batch_size=self.windows_per_step(),
                momentum=self.settings.momentum,
                weight_decay=self.settings.weight_decay,
                proximal_mu=proximal_mu,
            )
        return training.to_arrays(network)

    @cached_property
    def _frozen_network(self) -> "Network":
        from glucofed.models import training

        return training.holding(self.build, self.parameters).eval()
