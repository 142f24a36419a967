"""The network of the `mlp` model: several perceptrons side by side, run as one batched product."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from glucofed.models.calibration import TAIL_SHARE
from glucofed.models.horizons import IS_KNOT, KNOT_COUNT, TYPICAL_CHANGE_MG_DL
from glucofed.models.nn.mlp_inputs import make_monotone
from glucofed.models.nn.training import KNOT_COLUMNS, Network, join_knots, join_spreads
from glucofed.utils.arrays import Floats, Shapes

# Most of the error at far horizons is chance, so the near ones count for a little more.
_EMPHASIS = torch.tensor((TYPICAL_CHANGE_MG_DL[IS_KNOT] / 40) ** -0.4, dtype=torch.float32)
MAX_LOG_SPREAD = 3.0
# The usual width of a 90% interval, in units of the typical change.
TYPICAL_WIDTH = 2.6
SPREAD_LOSS_WEIGHT = 2.0


class Perceptrons(Network):
    """Each has two hidden layers, and a linear path from the inputs to the change."""

    def __init__(self, shapes: Shapes, input_dropout: float, monotone: bool) -> None:
        super().__init__()
        self._input_dropout, self._monotone, self._count = input_dropout, monotone, shapes["linear"][0]
        for name, shape in shapes.items():
            self.register_parameter(name, nn.Parameter(torch.empty(shape)))

    def forward(self, inputs: Tensor) -> Tensor:
        """Windows x (change, spread below, spread above) x horizons, as the mean over the perceptrons."""
        change, log_spreads = (each.mean(dim=0) for each in self._each(inputs.expand(self._count, -1, -1)))
        spreads = join_spreads(log_spreads.exp().view(-1, 2, KNOT_COUNT))
        return torch.cat([join_knots(change)[:, None], spreads], dim=1)

    def loss(self, inputs: Sequence[Tensor], target: Tensor) -> Tensor:
        """Each perceptron takes its own part of the batch, so that their errors differ.

        The spreads learn the 5% and 95% points of the error by the pinball loss. The error's loss is divided by them,
        so that a few volatile hours do not dominate the training.
        """
        (batch,) = inputs
        if self._input_dropout:
            batch = batch * (torch.rand_like(batch) > self._input_dropout) / (1 - self._input_dropout)
        change, log_spreads = self._each(batch.view(self._count, -1, batch.shape[1]))
        target = target.index_select(1, KNOT_COLUMNS.to(target.device)).view(change.shape)
        known, error = target.isfinite(), target.nan_to_num() - change
        below, above = log_spreads.exp().chunk(2, dim=-1)
        width, miss = below + above, error.detach()
        pinball = TAIL_SHARE * width + (miss - above).relu() + (-miss - below).relu()
        misfit = self.criterion(error.view(-1, KNOT_COUNT), KNOT_COLUMNS).view_as(error)
        losses = misfit * (TYPICAL_WIDTH / width.detach()) + SPREAD_LOSS_WEIGHT * pinball
        return (losses * known * _EMPHASIS.to(losses.device)).mean() * self._count

    def constrain(self) -> None:
        if self._monotone:
            # On the CPU these arrays are the weights themselves.
            make_monotone(arrays := {name: weight.numpy(force=True) for name, weight in self.named_parameters()})
            if not self.get_parameter("linear").is_cpu:
                self.load_state_dict({name: torch.from_numpy(array) for name, array in arrays.items()})

    def last_layer(self) -> list[str]:
        return ["last", "last_bias", "linear"]

    @torch.inference_mode()
    def head_terms(self, inputs: Floats) -> tuple[Floats, Floats, Floats]:
        """For each window: every perceptron's last hidden units, the change at the knots, and the loss's weight."""
        batch = torch.from_numpy(inputs).expand(self._count, -1, -1)
        hidden = self._hidden(batch)
        change, log_spreads = (each.mean(dim=0) for each in self._outputs(batch, hidden))
        width = 2 * log_spreads.exp().mean(dim=1, keepdim=True)
        return hidden.transpose(0, 1).numpy(), change.numpy(), (TYPICAL_WIDTH / width).numpy()

    def _each(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self._outputs(inputs, self._hidden(inputs))

    def _hidden(self, inputs: Tensor) -> Tensor:
        return gelu(self._layer("second", gelu(self._layer("first", inputs))))

    def _outputs(self, inputs: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        change, log_spreads = self._layer("last", hidden).split([KNOT_COUNT, 2 * KNOT_COUNT], dim=-1)
        change = torch.baddbmm(change, inputs, self.get_parameter("linear"))
        return change, log_spreads.clamp(-MAX_LOG_SPREAD, MAX_LOG_SPREAD)

    def _layer(self, name: str, inputs: Tensor) -> Tensor:
        return torch.baddbmm(self.get_parameter(f"{name}_bias"), inputs, self.get_parameter(name))
