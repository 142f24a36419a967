"""A recurrent network with a dense head and no signs, as the hybrid models have it."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from glucofed.features.context import level_and_spread, usual_path
from glucofed.features.logs import insulin_carb_history
from glucofed.features.recent import recent_steps, time_of_day
from glucofed.features.windows import Feature
from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.networks.network import NetworkForecaster, NetworkSettings
from glucofed.models.networks.training import Network, join_knots
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Floats, Ints

STEP_WIDTH = 4
CONTEXT_WIDTH = 47
# The encoder takes a quarter of an hour at a time, which makes the sequence a third as long.
STEPS_PER_PATCH = 3


class RecurrentSettings(NetworkSettings):
    hidden_size: int = Field(ge=1, le=512)
    dense_size: int = Field(ge=1, le=1024)


class RecurrentForecaster(NetworkForecaster):
    settings_type = RecurrentSettings
    # The layer that runs over the sequence, such as `nn.LSTM`.
    core: ClassVar[Callable[..., nn.Module]]
    context_width: ClassVar[int] = CONTEXT_WIDTH
    settings: RecurrentSettings

    def features(self) -> tuple[Feature, ...]:
        return recent_steps, context

    def build(self) -> Network:
        return DenseHead(Encoder(self.settings, type(self).core, self.context_width), self.settings.dense_size)


class Encoder(nn.Module):
    """The core's last state and the context make a summary of the present."""

    def __init__(self, settings: RecurrentSettings, core: Callable[..., nn.Module], context_width: int) -> None:
        super().__init__()
        self.core = core(STEP_WIDTH * STEPS_PER_PATCH, settings.hidden_size, batch_first=True)
        width = settings.hidden_size + STEP_WIDTH * STEPS_PER_PATCH + context_width
        self.summarise = nn.Sequential(nn.Linear(width, settings.dense_size), nn.GELU())

    def forward(self, steps: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        patches = steps.reshape(len(steps), -1, STEP_WIDTH * STEPS_PER_PATCH)
        states, _ = self.core(patches)
        return states, self.summarise(torch.cat([states[:, -1], patches[:, -1], context], dim=1))


class DenseHead(Network):
    def __init__(self, encoder: Encoder, width: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.head = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, KNOT_COUNT))

    def forward(self, steps: Tensor, context: Tensor) -> Tensor:
        _, summary = self.encoder(steps, context)
        return join_knots(self.head(summary))


def context(timeline: Timeline, origin_s: Ints) -> Floats:
    parts = (insulin_carb_history, time_of_day, level_and_spread, usual_path)
    return np.column_stack([part(timeline, origin_s) for part in parts])
