"""The recurrent base learner of Khadem's system, as Tena et al. 2021 build it."""

from torch import Tensor, nn

from glucofed.features.steps import CHANNELS
from glucofed.models.nn.training import KnotNetwork
from glucofed.models.published.tena.base import ReluLstms, TenaNetwork


class KhademLstmNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.lstm = ReluLstms(1, CHANNELS, 200)
        self.head = nn.Sequential(nn.Linear(200, 100), nn.ReLU(), nn.Linear(100, outputs))

    def knots(self, inputs: Tensor) -> Tensor:
        return self.head(self.lstm(inputs.transpose(0, 1)[:, None])[0])


class KhademLstm(TenaNetwork):
    name = "khadem_lstm"
    architecture = KhademLstmNetwork
