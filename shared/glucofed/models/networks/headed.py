"""An encoder and the shared head as one torch module, with the loss by which they learn."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from glucofed.features.inputs import INPUT_COUNT
from glucofed.models.calibration import TAIL_SHARE
from glucofed.models.horizons import IS_KNOT, KNOT_COUNT, TYPICAL_CHANGE_MG_DL
from glucofed.models.networks.head import TYPICAL_WIDTH, head_outputs, head_shapes
from glucofed.models.networks.training import KNOT_COLUMNS, Network, join_knots
from glucofed.utils.arrays import Floats, Shapes

# Most of the error at far horizons is chance, so the near ones count for a little more.
EMPHASIS = torch.tensor((TYPICAL_CHANGE_MG_DL[IS_KNOT] / 40) ** -0.4, dtype=torch.float32)
SPREAD_LOSS_WEIGHT = 2.0


class Headed(Network):
    """Several networks may run side by side, and their forecasts are then averaged."""

    signs: Tensor
    encoder: Callable[[Tensor], Tensor]

    def __init__(self, signs: Floats, input_dropout: float, units: int, networks: int = 1) -> None:
        super().__init__()
        self._input_dropout, self._networks = input_dropout, networks
        self.register_buffer("signs", torch.tensor(signs), persistent=False)
        self.add_weights(head_shapes(networks, INPUT_COUNT, units))
        nn.init.uniform_(self.get_parameter("last"), -0.3 / units**0.5, 0.3 / units**0.5)

    def add_weights(self, shapes: Shapes) -> None:
        for name, shape in shapes.items():
            self.register_parameter(name, nn.Parameter(torch.zeros(shape)))

    def encode(self, inputs: Tensor) -> Tensor:
        """Networks x windows x units. The encoder is not shown the inputs that have a sign."""
        units = self.encoder(inputs * (self.signs == 0))
        return units if units.dim() == 3 else units[None]

    def outputs(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return head_outputs(dict(self.named_parameters(recurse=False)), inputs, self.encode(inputs))

    def forward(self, inputs: Tensor) -> Tensor:
        return join_knots(self.outputs(inputs)[0].mean(dim=0))

    def loss(self, inputs: Sequence[Tensor], target: Tensor) -> Tensor:
        """The spreads learn the 5% and 95% points of the error by the pinball loss.

        The error's loss is divided by their width, so that a few volatile hours do not dominate the training.
        """
        knots, batch = KNOT_COLUMNS.to(target.device), dropped_out(inputs[0], self._input_dropout)
        # Each network takes its own part of the batch, so that their errors differ.
        outputs = self.outputs(batch.view(self._networks, -1, INPUT_COUNT).squeeze(0))
        change, log_spreads = (output.flatten(end_dim=1) for output in outputs)
        target = target[:, knots]
        error, spreads = target.nan_to_num() - change, log_spreads.exp().view(-1, 2, KNOT_COUNT)
        beyond = torch.stack([-error, error], dim=1).detach() - spreads
        pinball = (beyond.relu() - TAIL_SHARE * beyond).sum(dim=1)
        misfit = self.criterion(error, knots) * TYPICAL_WIDTH / spreads.detach().sum(dim=1)
        weight = target.isfinite() * EMPHASIS.to(target.device)
        return self._networks * (weight * (misfit + SPREAD_LOSS_WEIGHT * pinball)).mean()

    def constrain(self) -> None:
        linear = self.get_parameter("linear")
        linear.mul_(linear * self.signs[:, None] >= 0)


def dropped_out(batch: Tensor, share: float) -> Tensor:
    """Drawing the few places to drop is far quicker than drawing for every input. Some places are drawn twice."""
    places = torch.randint(batch.numel(), (round(-math.log1p(-share) * batch.numel()),), device=batch.device)
    return (batch.flatten() * (1 / (1 - share))).scatter_(0, places, 0).view_as(batch)
