"""The networks of Floriš 2022."""

from typing import ClassVar

import torch
from pydantic import Field
from torch import Tensor, nn

from glucofed.config.settings import Settings
from glucofed.features.diary import Widths
from glucofed.features.windows import Feature
from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.networks.network import NetworkForecaster, NetworkSettings
from glucofed.models.networks.training import KnotNetwork, Network


class FlorisSettings(NetworkSettings):
    widths: Widths
    hidden_size: int = Field(ge=1, le=512)
    dropout: float = Field(ge=0, le=0.9)


class FlorisNetwork(NetworkForecaster):
    settings_type: ClassVar[type[Settings]] = FlorisSettings
    settings: FlorisSettings

    def features(self) -> tuple[Feature, ...]:
        return (self.settings.widths,)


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


class FlorisFfnn(FlorisNetwork):
    """The feed-forward network of Floriš 2022, in its form with many outputs."""

    name = "floris_ffnn"
    settings_type = FeedForwardSettings
    settings: FeedForwardSettings

    def build(self) -> Network:
        return FeedForward(self.settings)


class Recurrent(KnotNetwork):
    def __init__(self, settings: FlorisSettings) -> None:
        super().__init__()
        self._widths = list(settings.widths.used().values())
        self.lstm = nn.LSTM(len(self._widths), settings.hidden_size, batch_first=True)
        self.head = nn.Sequential(nn.Dropout(settings.dropout), nn.Linear(settings.hidden_size, KNOT_COUNT))

    def knots(self, inputs: Tensor) -> Tensor:
        """Each feature is a channel. A narrower one begins with zeros."""
        steps = max(self._widths)
        channels = [nn.functional.pad(each, (steps - each.shape[1], 0)) for each in inputs.split(self._widths, dim=1)]
        return self.head(self.lstm(torch.stack(channels, dim=-1))[0][:, -1])


class FlorisLstm(FlorisNetwork):
    """The LSTM of Floriš 2022, in its form with many outputs."""

    name = "floris_lstm"

    def build(self) -> Network:
        return Recurrent(self.settings)
