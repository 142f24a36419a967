"""The network of the `mlp` model: several perceptrons side by side, run as one batched product."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from glucofed.models.calibration import TAIL_SHARE
from glucofed.models.horizons import IS_KNOT, KNOT_COUNT, TYPICAL_CHANGE_MG_DL
from glucofed.models.nn.training import JOIN_KNOTS, JOIN_SPREADS, KNOT_COLUMNS, Network
from glucofed.utils.arrays import Shapes

# Most of the error at far horizons is chance, so the near ones count for a little more.
_EMPHASIS = torch.tensor((TYPICAL_CHANGE_MG_DL[IS_KNOT] / 40) ** -0.4, dtype=torch.float32)
MAX_LOG_SPREAD = 3.0
# The usual width of a 90% interval, in units of the typical change.
TYPICAL_WIDTH = 2.6
SPREAD_LOSS_WEIGHT = 2.0


class Perceptrons(Network):
    """Each has two hidden layers, and a linear path from the inputs to the change."""

    def __init__(self, shapes: Shapes, input_dropout: float) -> None:
        super().__init__()
        self._input_dropout, self._count = input_dropout, shapes["linear"][0]
        for name, shape in shapes.items():
            self.register_parameter(name, nn.Parameter(torch.empty(shape)))

    def forward(self, inputs: Tensor) -> Tensor:
        """Windows x (change, spread below, spread above) x horizons, as the mean over the perceptrons."""
        change, log_spreads = (each.mean(dim=0) for each in self._each(inputs.expand(self._count, -1, -1)))
        spreads = log_spreads.exp().view(-1, 2, KNOT_COUNT) @ JOIN_SPREADS
        return torch.cat([(change @ JOIN_KNOTS)[:, None], spreads], dim=1)

    def loss(self, inputs: Sequence[Tensor], target: Tensor) -> Tensor:
        """Each perceptron takes its own part of the batch, so that their errors differ.

        The spreads learn the 5% and 95% points of the error by the pinball loss. The squared error is divided by them,
        so that a few volatile hours do not dominate the training.
        """
        (batch,) = inputs
        if self._input_dropout:
            batch = batch * (torch.rand(batch.shape) > self._input_dropout) / (1 - self._input_dropout)
        change, log_spreads = self._each(batch.view(self._count, -1, batch.shape[1]))
        target = target.index_select(1, KNOT_COLUMNS).view(change.shape)
        known, error = target.isfinite(), target.nan_to_num() - change
        below, above = log_spreads.exp().chunk(2, dim=-1)
        width, miss = below + above, error.detach()
        pinball = TAIL_SHARE * width + (miss - above).relu() + (-miss - below).relu()
        losses = error.square() * (TYPICAL_WIDTH / width.detach()) + SPREAD_LOSS_WEIGHT * pinball
        return (losses * known * _EMPHASIS).mean() * self._count

    def _each(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        hidden = gelu(self._layer("second", gelu(self._layer("first", inputs))))
        change, log_spreads = self._layer("last", hidden).split([KNOT_COUNT, 2 * KNOT_COUNT], dim=-1)
        change = torch.baddbmm(change, inputs, self.get_parameter("linear"))
        return change, log_spreads.clamp(-MAX_LOG_SPREAD, MAX_LOG_SPREAD)

    def _layer(self, name: str, inputs: Tensor) -> Tensor:
        return torch.baddbmm(self.get_parameter(f"{name}_bias"), inputs, self.get_parameter(name))
