"""The small networks that Tena et al. 2021 compare, as that paper builds them."""

import torch
from torch import Tensor, nn

from glucofed.features.steps import CHANNELS, four_channels, known_ahead
from glucofed.features.windows import Feature
from glucofed.models.networks.training import KnotNetwork, Network, join_knots
from glucofed.models.published.tena.base import LstmLayer, ReluLstms, TenaNetwork


class AielloNetwork(Network):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.past, self.ahead = LstmLayer(CHANNELS, 64, layers=2), LstmLayer(CHANNELS - 1, 64, layers=2)
        self.head = nn.Linear(128, outputs)

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        return join_knots(self.head(torch.cat([self.past.last(past), self.ahead.last(ahead[:, None])], dim=1)))


class Aiello(TenaNetwork):
    """Aiello's network: two LSTMs over the past, and two over the next half hour.

    The second branch gets only what is known at the origin.
    """

    name = "aiello"
    architecture = AielloNetwork

    def features(self) -> tuple[Feature, ...]:
        return four_channels, known_ahead


class GulesirNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        blocks = (layer for _ in range(2) for layer in (nn.Conv1d(CHANNELS, 4, 5), nn.ReLU(), nn.MaxPool1d(2)))
        self.layers = nn.Sequential(*blocks, nn.Flatten(), nn.Linear(12, outputs))

    def knots(self, inputs: Tensor) -> Tensor:
        # Pooling 21 steps drops the last one, which must be the oldest and not the newest.
        return self.layers(inputs.flip(1).mT)


class Gulesir(TenaNetwork):
    """Gülesir's network: two convolutions, each with pooling."""

    name = "gulesir"
    architecture = GulesirNetwork


class IdrissNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.lstm = LstmLayer(CHANNELS, 50)
        # The paper's table calls the dense layers linear, and its text sigmoid. These follow the table.
        self.head = nn.Sequential(nn.Linear(50, 30), nn.Linear(30, 30), nn.Linear(30, outputs))

    def knots(self, inputs: Tensor) -> Tensor:
        return self.head(self.lstm.last(inputs))


class Idriss(TenaNetwork):
    """Idriss's network: an LSTM of 50 units and two dense layers."""

    name = "idriss"
    architecture = IdrissNetwork


class KhademDenseNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(CHANNELS, 100), nn.ReLU(), nn.Linear(100, outputs))

    def knots(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs[:, -1])


class KhademDense(TenaNetwork):
    """The dense base learner of Khadem's system. It sees the last step alone."""

    name = "khadem_dense"
    architecture = KhademDenseNetwork


class KhademLstmNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.lstm = ReluLstms(1, CHANNELS, 200)
        self.head = nn.Sequential(nn.Linear(200, 100), nn.ReLU(), nn.Linear(100, outputs))

    def knots(self, inputs: Tensor) -> Tensor:
        return self.head(self.lstm(inputs.transpose(0, 1)[:, None])[0])


class KhademLstm(TenaNetwork):
    """The recurrent base learner of Khadem's system."""

    name = "khadem_lstm"
    architecture = KhademLstmNetwork


class MirshekarianNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.lstm, self.head = LstmLayer(CHANNELS, 5), nn.Linear(5, outputs)

    def knots(self, inputs: Tensor) -> Tensor:
        return self.head(self.lstm.last(inputs))


class Mirshekarian(TenaNetwork):
    """Mirshekarian's network: one LSTM of five units."""

    name = "mirshekarian"
    architecture = MirshekarianNetwork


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
    """Sun's network: an LSTM, a bidirectional one, and linear layers."""

    name = "sun"
    architecture = SunNetwork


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
    """Zhu's network: three plain recurrent layers, dilated by 1, 2 and 4."""

    name = "zhu"
    architecture = ZhuNetwork
