"""A Transformer encoder on the unfiltered readings. It stands in for Gluformer, the baseline of Biswas 2024."""

import torch
from torch import Tensor, nn

from glucofed.features.decomposition import LONG_STEPS, around_reading
from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.nn.training import KnotNetwork, Network
from glucofed.models.published.biswas.base import SequenceNetwork, SequenceSettings

HEADS, LAYERS = 2, 2


class Transformer(KnotNetwork):
    def __init__(self, settings: SequenceSettings) -> None:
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
    name = "biswas_transformer"

    def build(self) -> Network:
        return Transformer(self.settings)
