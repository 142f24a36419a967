"""Muñoz's network, as Tena et al. 2021 build it: a branch for each channel."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from glucofed.features.steps import CHANNELS
from glucofed.models.networks.training import KnotNetwork, join_knots, mean_where_known
from glucofed.models.published.tena.base import ReluLstms, TenaNetwork


class MunozNetwork(KnotNetwork):
    """A second head forecasts from insulin and carbs alone, and serves only in training."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.lstms = ReluLstms(CHANNELS, 1, 10)
        self.dense = nn.ModuleList(nn.Linear(10, 3) for _ in range(CHANNELS))
        self.head, self.head_without_glucose = nn.Linear(12, outputs), nn.Linear(9, outputs)
        for name, weight in self.dense.named_parameters():
            if name.endswith("bias"):
                nn.init.constant_(weight, 0.3)  # Otherwise all three ReLUs of a branch may start inactive.

    def knots(self, inputs: Tensor) -> Tensor:
        return self.head(self._branches(inputs))

    def loss(self, inputs: Sequence[Tensor], target: Tensor) -> Tensor:
        branches = self._branches(*inputs)
        heads = (self.head(branches), self.head_without_glucose(branches[:, 3:]))
        errors = target.nan_to_num() - join_knots(torch.stack(heads))
        return mean_where_known(self.criterion(errors).sum(dim=0), target)

    def last_layer(self) -> list[str]:
        return [name for name, _ in self.named_parameters() if name.startswith("head")]

    def _branches(self, inputs: Tensor) -> Tensor:
        states = self.lstms(inputs.permute(1, 2, 0)[..., None])
        return torch.cat([dense(state).relu() for dense, state in zip(self.dense, states, strict=True)], dim=1)


class Munoz(TenaNetwork):
    name = "munoz"
    architecture = MunozNetwork
