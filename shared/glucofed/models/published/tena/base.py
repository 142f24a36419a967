"""The networks that Tena et al. 2021 compare: 25 steps of glucose, basal, bolus and carbs.

The paper trains a network for each horizon. Here one has an output for every 15 minutes, and is otherwise the same.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from glucofed.features.steps import four_channels
from glucofed.features.windows import Feature, Windows
from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.networks.network import NetworkForecaster
from glucofed.models.networks.training import Network
from glucofed.records.channels import SENSOR_RANGE_MG_DL
from glucofed.utils.arrays import Floats

# Under ReLU nothing else bounds a cell's state.
MAX_CELL_STATE = 20.0


class TenaNetwork(NetworkForecaster):
    # Takes the number of outputs. With one, it has the paper's number of parameters.
    architecture: ClassVar[Callable[..., Network]]

    def features(self) -> tuple[Feature, ...]:
        return (four_channels,)

    def build(self) -> Network:
        return type(self).architecture(KNOT_COUNT)

    def predict_change(self, windows: Windows) -> Floats:
        return within_sensor_range(self.output_mg_dl(windows), windows)


def within_sensor_range(change_mg_dl: Floats, windows: Windows) -> Floats:
    now = windows.now_mg_dl[:, None]
    return np.clip(now + change_mg_dl, *SENSOR_RANGE_MG_DL) - now


class LstmLayer(nn.LSTM):
    def __init__(self, inputs: int, units: int, layers: int = 1, bidirectional: bool = False) -> None:
        super().__init__(inputs, units, layers, batch_first=True, bidirectional=bidirectional)

    def steps(self, inputs: Tensor) -> Tensor:
        return self(inputs)[0]

    def last(self, inputs: Tensor) -> Tensor:
        return self.steps(inputs)[:, -1]


class ReluLstms(nn.Module):
    """LSTMs side by side, with ReLU in place of tanh, which torch's own layer does not offer."""

    def __init__(self, count: int, inputs: int, units: int) -> None:
        super().__init__()
        self.input_weight = nn.Parameter(torch.randn(count, inputs, 4 * units) / (inputs + units) ** 0.5)
        self.state_weight = nn.Parameter(0.5 * torch.randn(count, units, 4 * units) / units**0.5)
        self.bias = nn.Parameter(torch.zeros(count, 1, 4 * units))

    def forward(self, inputs: Tensor) -> Tensor:
        """From steps x LSTMs x windows x inputs to the last state: LSTMs x windows x units."""
        units = self.state_weight.shape[1]
        state = cell = inputs.new_zeros(*inputs.shape[1:3], units)
        for step in inputs:
            summed = torch.baddbmm(torch.baddbmm(self.bias, step, self.input_weight), state, self.state_weight)
            gates, candidate = summed.split([3 * units, units], dim=-1)
            admit, keep, emit = gates.sigmoid().chunk(3, dim=-1)
            cell = (keep * cell + admit * candidate.relu()).clamp(max=MAX_CELL_STATE)
            state = emit * cell
        return state
