"""A model's whole forecast as one torch module, from the named inputs to glucose and its bounds in mg/dL."""

from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from glucofed.errors import GlucofedError
from glucofed.features.inputs import columns
from glucofed.features.recent import GLUCOSE_SPREAD_MG_DL, TYPICAL_GLUCOSE_MG_DL
from glucofed.models.base import USUAL_SPREAD_MG_DL, Forecaster
from glucofed.models.classical.arx import INPUT_COLUMNS, Arx
from glucofed.models.classical.persistence import Persistence
from glucofed.models.ensembles.ensemble import Ensemble
from glucofed.models.horizons import KNOT_COUNT, TYPICAL_CHANGE_MG_DL
from glucofed.models.networks.head_forecaster import HeadForecaster
from glucofed.models.networks.headed import Headed
from glucofed.models.networks.training import join_knots, join_spreads, load_network
from glucofed.records.channels import PLAUSIBLE_RANGE, Channel

LEVEL = columns("level").tolist()
_tensor: Callable[..., Tensor] = partial(torch.tensor, dtype=torch.float32)


class Graph(nn.Module):
    """It gives glucose, and then the lower and upper bounds if the model is calibrated."""

    def __init__(self, model: Forecaster, is_member: bool = False) -> None:
        super().__init__()
        # A subclass of these may forecast in another way.
        is_linear = type(model) in (Arx, Ensemble) or (is_member and type(model) is Persistence)
        if not is_linear and not isinstance(model, HeadForecaster):
            raise GlucofedError(
                f"Cannot export {'the member' if is_member else 'the model'} '{model.name}', since it is not built on "
                "glucofed's named inputs. Export mlp, arx, an EncoderForecaster, an lstm, gru, tcn or seq2seq trained "
                "by version 0.3 or later, or an ensemble of those."
            )
        self.model = model
        self.network = load_network(model.build, model.parameters) if isinstance(model, HeadForecaster) else None
        self.members = nn.ModuleList(Graph(member, is_member=True) for member in model.members)

    def forward(self, inputs: Tensor) -> tuple[Tensor, ...]:
        now = inputs[:, LEVEL] * GLUCOSE_SPREAD_MG_DL + TYPICAL_GLUCOSE_MG_DL
        change, below, above = self._interval_mg_dl(inputs, now)
        glucose = _plausible(now + change)
        if self.model.tails is None:
            return (glucose,)
        low, high = map(_tensor, self.model.tails.T)
        return glucose, _plausible(glucose + low * below), _plausible(glucose + high * above)

    def _interval_mg_dl(self, inputs: Tensor, now: Tensor) -> tuple[Tensor, ...]:
        """As `predict_interval` gives it."""
        usual, parameters = _tensor(USUAL_SPREAD_MG_DL), self.model.parameters
        if self.network is not None:
            change, log_spreads = (output.mean(dim=0) for output in cast(Headed, self.network).outputs(inputs))
            paths = (join_knots(change), *map(join_spreads, log_spreads.exp().split(KNOT_COUNT, dim=1)))
            return tuple(path * _tensor(TYPICAL_CHANGE_MG_DL) for path in paths)
        if isinstance(self.model, Arx):
            coefficients = _tensor(parameters["coefficients"].T)
            return coefficients[0] + inputs[:, INPUT_COLUMNS.tolist()] @ coefficients[1:], usual, usual
        if isinstance(self.model, Ensemble):
            weighted = zip(map(_tensor, parameters["weights"].T), self.members, strict=True)
            return sum(weight * member(inputs)[0] for weight, member in weighted) - now, usual, usual
        return torch.zeros_like(usual), usual, usual


def _plausible(glucose_mg_dl: Tensor) -> Tensor:
    return glucose_mg_dl.clip(*map(float, PLAUSIBLE_RANGE[Channel.GLUCOSE]))
