"""Meijner's network, as Tena et al. 2021 build it: an LSTM of four units that gives a normal distribution."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from glucofed.features.steps import CHANNELS
from glucofed.features.windows import Windows
from glucofed.models.base import IntervalForecast
from glucofed.models.networks.training import Network, join_knots, join_spreads, mean_where_known
from glucofed.models.published.tena.base import LstmLayer, TenaNetwork, within_sensor_range
from glucofed.utils.arrays import Floats

NORMAL_TAIL = 1.645
LEAST_SD = 0.01


class MeijnerNetwork(Network):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.lstm, self.mean, self.sd = LstmLayer(CHANNELS, 4), nn.Linear(4, outputs), nn.Linear(4, outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        """Windows x (mean, standard deviation) x horizons."""
        state = self.lstm.last(inputs)
        sd = nn.functional.elu(self.sd(state)) + 1 + LEAST_SD
        return torch.stack([join_knots(self.mean(state)), join_spreads(sd)], dim=1)

    def loss(self, inputs: Sequence[Tensor], target: Tensor) -> Tensor:
        mean, sd = self(*inputs).unbind(1)
        return mean_where_known(sd.log() + ((target.nan_to_num() - mean) / sd).square() / 2, target)

    def last_layer(self) -> list[str]:
        return [name for name, _ in self.named_parameters() if not name.startswith("lstm")]


class Meijner(TenaNetwork):
    name = "meijner"
    architecture = MeijnerNetwork
    has_own_loss = True

    def predict_interval(self, windows: Windows) -> IntervalForecast:
        change, sd = self.output_mg_dl(windows).swapaxes(0, 1)
        return IntervalForecast(within_sensor_range(change, windows), NORMAL_TAIL * sd, NORMAL_TAIL * sd)

    def predict_change(self, windows: Windows) -> Floats:
        return self.predict_interval(windows).change_mg_dl
