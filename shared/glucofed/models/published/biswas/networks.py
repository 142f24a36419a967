"""The networks that Biswas 2024 compares."""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from glucofed.features.decomposition import (
    LONG_STEPS,
    LOOKBACK_STEPS,
    around_reading,
    decompose,
    filtered_history,
    long_history,
)
from glucofed.features.recent import MAGNIFIED_MG_DL, TYPICAL_STEP_MG_DL, scaled_level
from glucofed.features.windows import Feature
from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.networks.network import NetworkForecaster, NetworkSettings
from glucofed.models.networks.training import KnotNetwork, Network


class BiswasSettings(NetworkSettings):
    hidden_size: int = Field(ge=1, le=256)
    dense_size: int = Field(ge=1, le=1024)
    # The readings that make one step of a sequence. The thesis has 1, which is several times slower.
    patch_steps: Literal[1, 2, 3, 5, 10]


class SequenceNetwork(NetworkForecaster):
    settings_type = BiswasSettings
    settings: BiswasSettings

    def features(self) -> tuple[Feature, ...]:
        return (long_history,)


HEADS, LAYERS = 2, 2


class PerceptronSettings(NetworkSettings):
    hidden_size: int = Field(ge=1, le=1024)


class Perceptron(KnotNetwork):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(LONG_STEPS, width), nn.ReLU(), nn.Linear(width, KNOT_COUNT))

    def knots(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)


class BiswasMlp(NetworkForecaster):
    """The perceptron among the baselines of Biswas 2024: one hidden layer on the filtered history."""

    name = "biswas_mlp"
    settings_type = PerceptronSettings
    settings: PerceptronSettings

    def features(self) -> tuple[Feature, ...]:
        return (filtered_history,)

    def build(self) -> Network:
        return Perceptron(self.settings.hidden_size)


class Transformer(KnotNetwork):
    def __init__(self, settings: BiswasSettings) -> None:
        super().__init__()
        width = HEADS * settings.hidden_size
        self.embed = nn.Linear(settings.patch_steps, width)
        self.places = nn.Parameter(0.1 * torch.randn(LONG_STEPS // settings.patch_steps, width))
        self.layers = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(width, HEADS, settings.dense_size, 0.0, batch_first=True, norm_first=True)
                for _ in range(LAYERS)
            )
        )
        self.head = nn.Linear(width, KNOT_COUNT)

    def knots(self, inputs: Tensor) -> Tensor:
        history = inputs.numpy(force=True)
        patches = torch.from_numpy(around_reading(history, history)).to(inputs).unflatten(1, (len(self.places), -1))
        return self.head(self.layers(self.embed(patches) + self.places)[:, -1])


class BiswasTransformer(SequenceNetwork):
    """A Transformer encoder on the unfiltered readings. It stands in for Gluformer, the baseline of Biswas 2024."""

    name = "biswas_transformer"

    def build(self) -> Network:
        return Transformer(self.settings)


def self_attended(steps: Tensor) -> Tensor:
    """Query, key and value are the steps themselves. The result is added to them, or it would blur the newest away."""
    one_head = steps[:, None]
    return steps + scaled_dot_product_attention(one_head, one_head, one_head)[:, 0]


class FourEncoders(KnotNetwork):
    def __init__(self, settings: BiswasSettings) -> None:
        super().__init__()
        self._patch_steps, width, dense = settings.patch_steps, settings.hidden_size, settings.dense_size
        self.encoders = nn.ModuleList(nn.LSTM(settings.patch_steps, width, batch_first=True) for _ in range(4))
        self.fusion = nn.LSTM(2 * width, 2 * width, batch_first=True)
        hidden = (nn.Linear(4 * width, dense), nn.ReLU(), nn.Linear(dense, dense), nn.ReLU())
        self.decoder = nn.Sequential(*hidden, nn.Linear(dense, KNOT_COUNT))

    def knots(self, inputs: Tensor) -> Tensor:
        parts = decompose(history := inputs.numpy(force=True))
        scaled = (
            scaled_level(parts.trend),
            parts.seasonal / MAGNIFIED_MG_DL,
            parts.dispersion / TYPICAL_STEP_MG_DL,
            around_reading(parts.filtered[:, -LOOKBACK_STEPS:], history),
        )
        (trend, trend_ends), (seasonal, seasonal_ends), (dispersion, _), (lookback, _) = (
            encoder(self_attended(torch.from_numpy(each).to(inputs).reshape(len(each), -1, self._patch_steps)))
            for encoder, each in zip(self.encoders, scaled, strict=True)
        )
        # The hidden and cell states of the first two encoders, attending to each other, start the LSTM that joins them.
        ends = torch.cat([torch.cat(trend_ends), torch.cat(seasonal_ends)], dim=-1).transpose(0, 1)
        start = self_attended(ends).transpose(0, 1).contiguous().split(1)
        fused, _ = self.fusion(self_attended(torch.cat([trend, seasonal], dim=-1)), start)
        return self.decoder(torch.cat([each[:, -1] for each in (fused, dispersion, lookback)], dim=1))


class Biswas(SequenceNetwork):
    """The networks that Biswas 2024 compares."""

    """The proposal: encoders for trend, seasonal, dispersion and lookback inputs, and a dense decoder."""

    name = "biswas"

    def build(self) -> Network:
        return FourEncoders(self.settings)
