"""The feed-forward network of Floriš 2022, in its form with many outputs."""

from dataclasses import dataclass

from pydantic import Field
from torch import Tensor, nn

from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.nn.training import KnotNetwork, Network
from glucofed.models.published.floris.base import FlorisNetwork, FlorisSettings


class FeedForwardSettings(FlorisSettings):
    # The size of the second hidden layer, or 0 for none.
    second_size: int = Field(ge=0, le=512)


class FeedForward(KnotNetwork):
    def __init__(self, settings: FeedForwardSettings) -> None:
        super().__init__()
        self.layers, width = nn.Sequential(), sum(settings.widths.used().values())
        for size in filter(None, (settings.hidden_size, settings.second_size)):
            self.layers.extend([nn.Linear(width, size), nn.ReLU(), nn.Dropout(settings.dropout)])
            width = size
        self.layers.append(nn.Linear(width, KNOT_COUNT))

    def knots(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)


@dataclass(frozen=True, eq=False)
class FlorisFfnn(FlorisNetwork):
    name = "floris_ffnn"
    settings_type = FeedForwardSettings
    settings: FeedForwardSettings

    def build(self) -> Network:
        return FeedForward(self.settings)
