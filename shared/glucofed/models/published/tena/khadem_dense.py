"""The dense base learner of Khadem's system, as Tena et al. 2021 build it. It sees the last step alone."""

from torch import Tensor, nn

from glucofed.features.steps import CHANNELS
from glucofed.models.nn.training import KnotNetwork
from glucofed.models.published.tena.base import TenaNetwork


class KhademDenseNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(CHANNELS, 100), nn.ReLU(), nn.Linear(100, outputs))

    def knots(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs[:, -1])


class KhademDense(TenaNetwork):
    name = "khadem_dense"
    architecture = KhademDenseNetwork
