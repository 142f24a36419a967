"""The `mlp` network and its loss as one would write them for autograd. A benchmark and the tests compare with it."""

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout, gelu

from glucofed.models.calibration import TAIL_SHARE
from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.nn.losses import Criterion
from glucofed.models.nn.mlp_outputs import MAX_LOG_SPREAD, TYPICAL_WIDTH
from glucofed.models.nn.perceptrons import EMPHASIS, SPREAD_LOSS_WEIGHT
from glucofed.models.nn.training import KNOT_COLUMNS
from glucofed.utils.arrays import Arrays


class PlainMlp(nn.Module):
    def __init__(self, weights: Arrays, criterion: Criterion, input_dropout: float = 0.0) -> None:
        super().__init__()
        self.weights = nn.ParameterDict([(name, nn.Parameter(torch.tensor(each))) for name, each in weights.items()])
        self._criterion, self._input_dropout = criterion, input_dropout

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each perceptron's change, the logarithms of its spreads, and its last hidden units."""
        hidden = gelu(self._layer("second", gelu(self._layer("first", rows))))
        change, log_spreads = self._layer("last", hidden).split([KNOT_COUNT, 2 * KNOT_COUNT], dim=-1)
        return change + rows @ self.weights["linear"], log_spreads.clamp(-MAX_LOG_SPREAD, MAX_LOG_SPREAD), hidden

    def loss(self, rows: Tensor, target: Tensor) -> Tensor:
        count = len(self.weights["last"])
        change, log_spreads, _ = self(dropout(rows, self._input_dropout).view(count, -1, rows.shape[1]))
        target = target[:, KNOT_COLUMNS].view_as(change)
        error, (below, above) = target.nan_to_num() - change, log_spreads.exp().chunk(2, dim=-1)
        pinball = TAIL_SHARE * (below + above) + (error.detach() - above).relu() + (-error.detach() - below).relu()
        misfit = self._criterion(error.view(-1, KNOT_COUNT), KNOT_COLUMNS).view_as(error)
        losses = misfit * TYPICAL_WIDTH / (below + above).detach() + SPREAD_LOSS_WEIGHT * pinball
        return count * (losses * target.isfinite() * EMPHASIS).mean()

    def metrics(self, rows: Tensor, target: Tensor) -> dict[str, float]:
        """pfl-research wants this method, and calls it only to evaluate."""
        return {"loss": self.loss(rows, target).item()}

    def _layer(self, name: str, rows: Tensor) -> Tensor:
        return rows @ self.weights[name] + self.weights[f"{name}_bias"]
