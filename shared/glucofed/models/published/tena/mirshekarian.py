"""Mirshekarian's network, as Tena et al. 2021 build it: one LSTM of five units."""

from torch import Tensor, nn

from glucofed.features.steps import CHANNELS
from glucofed.models.nn.training import KnotNetwork
from glucofed.models.published.tena.base import LstmLayer, TenaNetwork


class MirshekarianNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.lstm, self.head = LstmLayer(CHANNELS, 5), nn.Linear(5, outputs)

    def knots(self, inputs: Tensor) -> Tensor:
        return self.head(self.lstm.last(inputs))


class Mirshekarian(TenaNetwork):
    name = "mirshekarian"
    architecture = MirshekarianNetwork
