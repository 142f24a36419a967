"""Gülesir's network, as Tena et al. 2021 build it: two convolutions, each with pooling."""

from torch import Tensor, nn

from glucofed.features.steps import CHANNELS
from glucofed.models.nn.training import KnotNetwork
from glucofed.models.published.tena.base import TenaNetwork


class GulesirNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        blocks = (layer for _ in range(2) for layer in (nn.Conv1d(CHANNELS, 4, 5), nn.ReLU(), nn.MaxPool1d(2)))
        self.layers = nn.Sequential(*blocks, nn.Flatten(), nn.Linear(12, outputs))

    def knots(self, inputs: Tensor) -> Tensor:
        # Pooling 21 steps drops the last one, which must be the oldest and not the newest.
        return self.layers(inputs.flip(1).mT)


class Gulesir(TenaNetwork):
    name = "gulesir"
    architecture = GulesirNetwork
