"""The losses that `model.loss` names. An error is the target minus the forecast, in typical changes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from glucofed.models.horizons import TYPICAL_CHANGE_MG_DL

# Networks work in this unit, so that every horizon weighs alike.
CHANGE_SCALE_MG_DL = torch.tensor(TYPICAL_CHANGE_MG_DL, dtype=torch.float32)


@dataclass(frozen=True)
class Criterion:
    """A loss for one batch."""

    name: str
    # Windows x horizons.
    actual_mg_dl: Tensor

    def __call__(self, error: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """The loss of each error. `columns` are the horizons that the errors are for."""
        match self.name:
            case "mae":
                return error.abs()
            case "huber":
                return torch.where(error.abs() < 1, error.square(), 2 * error.abs() - 1)
            case "gmse":
                error_mg_dl = error * CHANGE_SCALE_MG_DL.to(error.device)[columns]
                return error.square() * glucose_penalty(self.actual_mg_dl[:, columns].nan_to_num(), error_mg_dl)
        return error.square()


def glucose_penalty(actual_mg_dl: Tensor, error_mg_dl: Tensor) -> Tensor:
    """Del Favero et al. 2012: forecasting a low too high costs up to 2.5 times as much, and a high too low twice."""
    missed_low = _ramp((85 - actual_mg_dl) / 30) * _ramp(-error_mg_dl / 10)
    missed_high = _ramp((actual_mg_dl - 155) / 100) * _ramp(error_mg_dl / 20)
    return 1 + 1.5 * missed_low + missed_high


def _ramp(share: Tensor) -> Tensor:
    """The paper's sigmoid, which rises smoothly from 0 at a share of 0 to 1 at a share of 1."""
    centred = 2 * share.clamp(0, 1) - 1
    return centred.abs() * centred**3 / 2 - centred**3 + centred + 0.5
