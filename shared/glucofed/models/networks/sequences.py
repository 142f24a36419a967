"""The encoders that read the last two hours as a sequence, a quarter of an hour at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, cast

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from glucofed.features.inputs import INPUT_COUNT, columns
from glucofed.features.recent import GLUCOSE_SPREAD_MG_DL, TYPICAL_STEP_MG_DL
from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.networks.encoder import EncoderForecaster
from glucofed.models.networks.head_forecaster import EncoderSettings

STEPS_PER_PATCH = 3
# A step is a level and a change.
PATCH_WIDTH = 2 * STEPS_PER_PATCH
# With two taps each, these reach all eight patches of the history.
DILATIONS = (1, 2, 4)
UNITS_PER_KNOT = 4
LEVEL, CHANGES = columns("level").tolist(), columns("changes").tolist()
# It is made and called as torch's recurrent layers are, with the batch first.
Core = Callable[..., nn.Module]


class SequenceSettings(EncoderSettings):
    hidden_size: int = Field(ge=1, le=512)
    dense_size: int = Field(ge=1, le=1024)


class SequenceEncoder(nn.Module):
    """The core's last state and all the inputs make a summary of the present."""

    def __init__(self, core: Core, settings: SequenceSettings) -> None:
        super().__init__()
        self.core, width = core(PATCH_WIDTH, settings.hidden_size, batch_first=True), settings.dense_size
        self.summarise = nn.Sequential(
            nn.Linear(settings.hidden_size + INPUT_COUNT, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
        )

    def states_and_summary(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        changes = inputs[:, CHANGES]
        rises = changes.cumsum(dim=1) * (TYPICAL_STEP_MG_DL / GLUCOSE_SPREAD_MG_DL)
        steps = torch.stack([inputs[:, LEVEL] + rises - rises[:, -1:], changes], dim=-1)
        states, _ = self.core(steps.reshape(-1, len(CHANGES) // STEPS_PER_PATCH, PATCH_WIDTH))
        return states, self.summarise(torch.cat([states[:, -1], inputs], dim=1))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.states_and_summary(inputs)[1]


class Decoding(nn.Module):
    """An LSTM over the knots, with dot-product attention over the history (Luong et al. 2015).

    It is fed the summary of the present and its place on the path, never a later reading, so it runs the same way in
    training as in use.
    """

    def __init__(self, encoder: nn.Module, width: int, summary_width: int, units_per_knot: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.bridge = nn.Linear(summary_width, 3 * width)
        self.places = nn.Parameter(0.3 * torch.randn(KNOT_COUNT, width))
        self.decoder = nn.LSTM(width, width, batch_first=True)
        self.head = nn.Linear(2 * width, units_per_knot)

    def decoded(self, states: Tensor, summary: Tensor) -> Tensor:
        prompt, hidden, cell = self.bridge(summary).chunk(3, dim=1)
        decoded, _ = self.decoder(prompt[:, None] + self.places, (hidden[None].tanh(), cell[None].contiguous()))
        attention = torch.softmax(decoded @ states.transpose(1, 2), dim=-1)
        return self.head(torch.cat([decoded, attention @ states], dim=-1)).flatten(start_dim=1)

    def forward(self, inputs: Tensor) -> Tensor:
        states, summary = cast(SequenceEncoder, self.encoder).states_and_summary(inputs)
        return torch.cat([self.decoded(states, summary), summary], dim=1)


class TemporalConvolutions(nn.Module):
    """Causal, dilated and residual."""

    def __init__(self, inputs: int, width: int, batch_first: bool = True) -> None:
        super().__init__()
        self.embed = nn.Linear(inputs, width)
        self.layers = nn.ModuleList(nn.Conv1d(width, width, 2, dilation=dilation) for dilation in DILATIONS)

    def forward(self, steps: Tensor) -> tuple[Tensor, None]:
        states = self.embed(steps).transpose(1, 2)
        for layer, dilation in zip(self.layers, DILATIONS, strict=True):
            states = states + gelu(layer(pad(states, (dilation, 0))))
        return states.transpose(1, 2), None


@dataclass(frozen=True, eq=False)
class Lstm(EncoderForecaster):
    """Hochreiter and Schmidhuber 1997."""

    name = "lstm"
    settings_type = SequenceSettings
    core: ClassVar[Core] = nn.LSTM
    settings: SequenceSettings

    def encoder(self) -> nn.Module:
        return SequenceEncoder(type(self).core, self.settings)


class Gru(Lstm):
    name, core = "gru", nn.GRU


class Tcn(Lstm):
    name, core = "tcn", TemporalConvolutions


class Seq2Seq(Lstm):
    name = "seq2seq"

    def encoder(self) -> nn.Module:
        return Decoding(super().encoder(), self.settings.hidden_size, self.settings.dense_size, UNITS_PER_KNOT)
