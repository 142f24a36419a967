"""How the `mlp` model learns: several perceptrons side by side, run as one batched product.

The gradients are written out, since for so small a network autograd's bookkeeping takes a third of a step.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from glucofed.models.calibration import TAIL_SHARE
from glucofed.models.horizons import IS_KNOT, KNOT_COUNT, TYPICAL_CHANGE_MG_DL
from glucofed.models.nn.mlp_inputs import make_monotone
from glucofed.models.nn.mlp_outputs import MAX_LOG_SPREAD, TYPICAL_WIDTH
from glucofed.models.nn.training import KNOT_COLUMNS, Network
from glucofed.utils.arrays import Shapes

# Most of the error at far horizons is chance, so the near ones count for a little more.
EMPHASIS = torch.tensor((TYPICAL_CHANGE_MG_DL[IS_KNOT] / 40) ** -0.4, dtype=torch.float32)
SPREAD_LOSS_WEIGHT = 2.0
_gelu_backward = torch.ops.aten.gelu_backward.default


class Perceptrons(Network):
    """Each has two hidden layers, and a linear path from the inputs to the change."""

    def __init__(self, shapes: Shapes, input_dropout: float, monotone: bool) -> None:
        super().__init__()
        self._input_dropout, self._monotone, self._count = input_dropout, monotone, shapes["linear"][0]
        self._names = list(shapes)
        for name, shape in shapes.items():
            self.register_parameter(name, nn.Parameter(torch.empty(shape)))

    @torch.no_grad()
    def gradients(self, inputs: Sequence[Tensor], target: Tensor) -> Sequence[Tensor]:
        """Each perceptron takes its own part of the batch, so that their errors differ."""
        (batch,), weights = inputs, {name: getattr(self, name) for name in self._names}
        given = dropped_out(batch, self._input_dropout).view(self._count, -1, batch.shape[1])
        first = torch.baddbmm(weights["first_bias"], given, weights["first"])
        second = torch.baddbmm(weights["second_bias"], first_out := gelu(first), weights["second"])
        # The outputs are knots x windows, since arithmetic on long rows is several times quicker.
        last = torch.baddbmm(weights["last_bias"].mT, weights["last"].mT, (second_out := gelu(second)).mT)
        change = torch.baddbmm(last[:, :KNOT_COUNT], weights["linear"].mT, given.mT)

        by_last = self._loss_slopes(change, last[:, KNOT_COUNT:], target).mT
        by_second = _gelu_backward(torch.bmm(by_last, weights["last"].mT), second)
        by_first = _gelu_backward(torch.bmm(by_second, weights["second"].mT), first)
        layers = {"first": (given, by_first), "second": (first_out, by_second), "last": (second_out, by_last)}
        found = {"linear": torch.bmm(given.mT, by_last[..., :KNOT_COUNT])}
        for name, (taken, slope) in layers.items():
            found |= {name: torch.bmm(taken.mT, slope), f"{name}_bias": slope.sum(dim=1, keepdim=True)}
        return [found[name] for name in weights]

    def _loss_slopes(self, change: Tensor, log_spreads: Tensor, target: Tensor) -> Tensor:
        """The loss's gradient by the change, and by the logarithms of the spreads below and above.

        The spreads learn the 5% and 95% points of the error by the pinball loss. The error's loss is divided by their
        width, as a constant, so that a few volatile hours do not dominate the training.
        """
        target = target.view(self._count, -1, target.shape[1]).mT.index_select(1, KNOT_COLUMNS.to(target.device))
        weight = target.clone().eq_(target).mul_(EMPHASIS.to(target.device)[:, None] / change[0].numel())
        error, bounded = target.nan_to_num_().sub_(change), log_spreads.clamp(-MAX_LOG_SPREAD, MAX_LOG_SPREAD)
        spreads = bounded.exp()
        misfit = self.criterion.slope(error.mT, KNOT_COLUMNS).mT
        by_change = misfit.mul_(weight).div_(spreads[:, :KNOT_COUNT] + spreads[:, KNOT_COUNT:]).mul_(-TYPICAL_WIDTH)
        by_spreads = torch.cat([-error, error], dim=1).gt_(spreads).sub_(TAIL_SHARE).mul_(spreads)
        by_spreads.mul_(bounded.eq_(log_spreads)).mul_(torch.cat([weight, weight], dim=1)).mul_(-SPREAD_LOSS_WEIGHT)
        return torch.cat([by_change, by_spreads], dim=1)

    def constrain(self) -> None:
        if self._monotone:
            # On the CPU these arrays are the weights themselves.
            make_monotone(arrays := {name: getattr(self, name).numpy(force=True) for name in ("first", "linear")})
            if not self.linear.is_cpu:
                self.load_state_dict({name: torch.from_numpy(array) for name, array in arrays.items()}, strict=False)


def dropped_out(batch: Tensor, share: float) -> Tensor:
    """Drawing the few places to drop is far quicker than drawing for every input. Some places are drawn twice."""
    places = torch.randint(batch.numel(), (round(-math.log1p(-share) * batch.numel()),), device=batch.device)
    return (batch.flatten() * (1 / (1 - share))).scatter_(0, places, 0).view_as(batch)
