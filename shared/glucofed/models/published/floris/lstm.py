"""The LSTM of Floriš 2022, in its form with many outputs."""

import torch
from torch import Tensor, nn

from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.nn.training import KnotNetwork, Network
from glucofed.models.published.floris.base import FlorisNetwork, FlorisSettings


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
    name = "floris_lstm"

    def build(self) -> Network:
        return Recurrent(self.settings)
