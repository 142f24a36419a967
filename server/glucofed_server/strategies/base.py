"""What every strategy does in a round: it aggregates the sites' updates, and then steps the global weights."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.privacy.sums import Sum, add_up
from glucofed.utils.arrays import Arrays

# Takes the global weights and the aggregated change, and gives the next weights. It may keep state, such as momentum.
ServerStep = Callable[[Arrays, Arrays], Arrays]


class Strategy(Settings):
    """Its fields are those of its file in conf/strategy."""

    # A robust strategy compares the sites' updates, so it cannot work under secure aggregation.
    is_robust: ClassVar[bool] = False

    fraction_train: float = Field(gt=0, le=1)
    name: str

    @abstractmethod
    def aggregate(self, updates: Sequence[Sum], clip_norm: float | None) -> Sum:
        """Combine the sites' sums into a total. Its `change` divided by its `patients` is the change to apply."""

    @abstractmethod
    def server_step(self) -> ServerStep:
        """Return a new step function. A run asks for one for each network that it trains."""

    def aggregate_validation(self, sums: Sequence[Sum]) -> Sum:
        """Combine the sites' validation errors, by which the round is chosen."""
        return add_up(sums)

    def client_settings(self) -> dict[str, float]:
        """What the strategy adds to each `Train` request."""
        return {"proximal_mu": 0.0}
