"""Zhu's network, as Tena et al. 2021 build it: three plain recurrent layers, dilated by 1, 2 and 4."""

from torch import Tensor, nn

from glucofed.features.steps import CHANNELS
from glucofed.models.nn.training import KnotNetwork
from glucofed.models.published.tena.base import TenaNetwork


class ZhuNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.RNN(width, 32, batch_first=True) for width in (CHANNELS, 32, 32))
        self.head = nn.Linear(32, outputs)

    def knots(self, inputs: Tensor) -> Tensor:
        """A dilated layer has several chains of steps. Only the one that ends at the origin is needed and run."""
        for layer in self.layers:
            inputs = layer(inputs)[0][:, ::2]
        return self.head(inputs[:, -1])


class Zhu(TenaNetwork):
    name = "zhu"
    architecture = ZhuNetwork
