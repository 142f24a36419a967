"""Idriss's network, as Tena et al. 2021 build it: an LSTM of 50 units and two dense layers."""

from torch import Tensor, nn

from glucofed.features.steps import CHANNELS
from glucofed.models.nn.training import KnotNetwork
from glucofed.models.published.tena.base import LstmLayer, TenaNetwork


class IdrissNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.lstm = LstmLayer(CHANNELS, 50)
        # The paper's table calls the dense layers linear, and its text sigmoid. These follow the table.
        self.head = nn.Sequential(nn.Linear(50, 30), nn.Linear(30, 30), nn.Linear(30, outputs))

    def knots(self, inputs: Tensor) -> Tensor:
        return self.head(self.lstm.last(inputs))


class Idriss(TenaNetwork):
    name = "idriss"
    architecture = IdrissNetwork
