"""Aiello's network, as Tena et al. 2021 build it: two LSTMs over the past, and two over the next half hour.

The second branch gets only what is known at the origin.
"""

import torch
from torch import Tensor, nn

from glucofed.features.steps import CHANNELS, four_channels, known_ahead
from glucofed.features.windows import Feature
from glucofed.models.nn.training import Network, join_knots
from glucofed.models.published.tena.base import LstmLayer, TenaNetwork


class AielloNetwork(Network):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.past, self.ahead = LstmLayer(CHANNELS, 64, layers=2), LstmLayer(CHANNELS - 1, 64, layers=2)
        self.head = nn.Linear(128, outputs)

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        return join_knots(self.head(torch.cat([self.past.last(past), self.ahead.last(ahead[:, None])], dim=1)))


class Aiello(TenaNetwork):
    name = "aiello"
    architecture = AielloNetwork

    def features(self) -> tuple[Feature, ...]:
        return four_channels, known_ahead
