"""Sun's network, as Tena et al. 2021 build it: an LSTM, a bidirectional one, and linear layers."""

import torch
from torch import Tensor, nn

from glucofed.features.steps import CHANNELS
from glucofed.models.nn.training import KnotNetwork
from glucofed.models.published.tena.base import LstmLayer, TenaNetwork


class SunNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.first, self.both_ways = LstmLayer(CHANNELS, 4), LstmLayer(4, 4, bidirectional=True)
        self.head = nn.Sequential(nn.Linear(8, 4), nn.Linear(4, 64), nn.Linear(64, 4), nn.Linear(4, outputs))

    def knots(self, inputs: Tensor) -> Tensor:
        """Both directions run within the history."""
        _, (ends, _) = self.both_ways(self.first.steps(inputs))
        return self.head(torch.cat(list(ends), dim=1))


class Sun(TenaNetwork):
    name = "sun"
    architecture = SunNetwork
