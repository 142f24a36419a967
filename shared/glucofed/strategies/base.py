"""A strategy has two parts: one that each patient runs in a round, and one that the coordinator runs after it."""

from abc import abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.errors import RunFailedError
from glucofed.features.windows import Windows
from glucofed.models.base import Penalty, UpdateForecaster
from glucofed.privacy.noise import clipped
from glucofed.privacy.sums import Sum, add_up
from glucofed.utils.arrays import Arrays, shapes


@dataclass
class Client:
    """One patient in one round. glucofed makes the instances. Weights are dictionaries of NumPy arrays by name.

    Attributes:
        weights: The global weights.
        broadcast: The arrays that the server's part has sent along. It is empty in the first round.
        state: Arrays to keep for this patient's next round. They stay at the site, and survive a resume.
        personal: Weights that replace the global ones in this patient's personal model. They are kept like `state`.
        last_layer: The names of the weights of the network's last layer.
        rate_sum: The sum of the learning rates of this round's steps.
    """

    _model: UpdateForecaster
    _windows: Windows
    _seed: int
    _rate_share: float
    _clip_norm: float | None
    broadcast: Arrays
    state: Arrays
    personal: Arrays

    @property
    def weights(self) -> Arrays:
        # A copy, since all the site's patients start from the same model.
        return deepcopy(self._model.parameters)

    @property
    def last_layer(self) -> list[str]:
        return self._model.last_layer()

    @property
    def rate_sum(self) -> float:
        return self._model.rate_sum(self._rate_share)

    def train(self, start: Arrays, penalty: Penalty | None = None, correction: Arrays | None = None) -> Arrays:
        """Train for this round's batches on the patient's own data, and return the trained weights.

        Args:
            start: The weights to start from.
            penalty: A function that takes the weights, as torch tensors by name, and gives a term to add to the loss.
            correction: Arrays to subtract from the weights after each step, times that step's learning rate.
        """
        model = self._model.with_parameters(start)
        return model.train_round(self._windows, self._seed, self._rate_share, penalty, correction).parameters

    def change_to(self, trained: Arrays) -> Arrays:
        """The change from the global weights, clipped as it will be when it is sent.

        Args:
            trained: The weights that the change leads to.
        """
        change = {name: trained[name] - start for name, start in self._model.parameters.items()}
        return clipped(change, self._clip_norm) if self._clip_norm else change


class SiteUpdate(NamedTuple):
    change: Arrays
    patients: int
    loss: float


@dataclass
class Server:
    """The coordinator after a round. glucofed makes one for each network that it trains, and updates it every round.

    Attributes:
        weights: The global weights, from which the round started.
        mean_change: The mean of the patients' changes.
        updates: With `needs_each_update`, each site's mean `.change`, its number of `.patients`, and the `.loss` of the
            global weights on its validation data.
        round: The number of the round, from 1.
        participation: The share of the sites that took part in it.
        rate_sum: The sum of the learning rates of a patient's steps in it.
        state: Anything to keep for the next round. A resumed run rebuilds it by replaying the finished rounds.
        broadcast: Arrays to send to the patients in the next round.
    """

    weights: Arrays = field(default_factory=dict)
    mean_change: Arrays = field(default_factory=dict)
    updates: Sequence[SiteUpdate] = ()
    round: int = 0
    participation: float = 1.0
    rate_sum: float = 1.0
    state: dict[str, Any] = field(default_factory=dict)
    broadcast: Arrays = field(default_factory=dict)


class Strategy(Settings):
    """Its fields are those of its file in conf/strategy."""

    # Whether it outvotes a faulty site, which takes three sites.
    is_robust: ClassVar[bool] = False
    # False if a part of the network trains only at the sites. Validation can then choose no round.
    trains_all_weights: ClassVar[bool] = True
    # How often the client's part calls `Client.train`. A site's policy limits the batches.
    trainings_per_round: ClassVar[int] = 1
    needs_each_update: ClassVar[bool] = False

    fraction_train: float = Field(default=1.0, gt=0, le=1)
    name: str

    @abstractmethod
    def client_update(self, client: Client) -> Arrays: ...

    @abstractmethod
    def aggregate(self, updates: Sequence[Sum], clip_norm: float | None) -> Sum:
        """Combine the sites' sums into a total. It is journalled, and `server_update` sees nothing else of them."""

    @abstractmethod
    def server_update(self, server: Server) -> Arrays: ...

    def aggregate_validation(self, sums: Sequence[Sum]) -> Sum:
        """Combine the sites' validation errors, by which the round is chosen."""
        return add_up(sums)

    @property
    @abstractmethod
    def has_client_part(self) -> bool:
        """Whether the sites need to know it. If not, they train as in federated averaging."""

    @property
    def sees_each_site(self) -> bool:
        """Whether it cannot work under secure aggregation."""
        return self.needs_each_update or self.is_robust


def zeros_like(weights: Arrays) -> Arrays:
    return {name: np.zeros_like(array) for name, array in weights.items()}


def like_weights(arrays: Any, weights: Arrays, whose: str) -> Arrays:
    """Check what a part of a strategy has returned, and give it the order and the types of the weights."""
    if not isinstance(arrays, dict) or {name: np.shape(each) for name, each in arrays.items()} != shapes(weights):
        raise RunFailedError(f"{whose} must return a dictionary of arrays with the names and shapes of the weights.")
    return {name: np.asarray(arrays[name], weight.dtype) for name, weight in weights.items()}
