"""The requests from whose sums a global model is fitted."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from glucofed.evaluation.validation import LOSS_RANGE, validation_shapes
from glucofed.models.base import Forecaster, LinearHead, StatisticsForecaster, UpdateForecaster
from glucofed.models.bound import Bound
from glucofed.models.networks.head_forecaster import HeadForecaster
from glucofed.models.private_head import GRADIENT_CLIP_NORM, HORIZON_SHAPES
from glucofed.privacy.noise import l2_norm
from glucofed.privacy.sums import Sum
from glucofed.protocol.requests.base import PROBE, SLACK, AggregateRequest
from glucofed.utils.arrays import Arrays, Floats, Shapes, nest, shapes, unnest

MAX_ROUNDS = 10_000
MAX_CANDIDATES = 4
MAX_DIRECTIONS = 1024
CLIP_NORM_RANGE = (1e-12, 1e6)
ClipNorm = Annotated[float, Field(ge=CLIP_NORM_RANGE[0], le=CLIP_NORM_RANGE[1])]


class Statistics(AggregateRequest):
    """Sum the model's sufficient statistics, or those of a network's head."""

    step: Literal["statistics"] = "statistics"
    contents = "Statistics for fitting the model, summed over patients"
    sends_weights = True
    # A head may be fitted both before and after a network's rounds.
    is_before_rounds: bool = False

    @property
    def title(self) -> str:
        return super().title + "-0" * self.is_before_rounds

    def shapes(self, model: Forecaster) -> Shapes:
        if isinstance(model, StatisticsForecaster):
            return model.statistics_shapes()
        return model.head_statistics_shapes() if isinstance(model, HeadForecaster) else super().shapes(model)

    def bounds(self, model: Forecaster) -> dict[str, Bound]:
        return (isinstance(model, StatisticsForecaster) and model.private_bounds()) or super().bounds(model)

    def impossibility(self, model: Forecaster, total: Sum) -> str | None:
        if isinstance(model, StatisticsForecaster) and not model.is_possible(total.arrays):
            return "it holds statistics that no records can give"
        return super().impossibility(model, total)


class Train(AggregateRequest):
    """Train for one round, and sum the changes to the weights."""

    step: Literal["train"] = "train"
    contents = "Changes to the model's weights, summed over patients"
    sends_weights = True
    round: int = Field(ge=0, lt=MAX_ROUNDS)
    rounds: int = Field(ge=1, le=MAX_ROUNDS)
    # The name and settings of a strategy that has a client's part. Its arrays are attached.
    strategy: dict[str, Any] | None = None
    clip_norm: ClipNorm | None = None
    # The share of the model's learning rate in the first round.
    rate_share: float = Field(default=1.0, gt=0, le=1)

    @property
    def title(self) -> str:
        return f"{super().title}-{self.round + 1}"

    @property
    def present_rate_share(self) -> float:
        """The rate falls linearly over the rounds."""
        return self.rate_share * (1 - self.round / self.rounds)

    @staticmethod
    def attach(broadcast: Arrays) -> Arrays:
        return nest({"broadcast": broadcast})

    def attachment(self, model: Forecaster, arrays: Arrays) -> Arrays:
        return unnest(arrays, "broadcast")

    def shapes(self, model: Forecaster) -> Shapes:
        if not isinstance(model, UpdateForecaster):
            return super().shapes(model)
        return shapes(nest({"change": model.parameters})) | PROBE

    def bounds(self, model: Forecaster) -> dict[str, Bound]:
        if not isinstance(model, UpdateForecaster) or self.clip_norm is None:
            return super().bounds(model)
        change = nest({"change": model.parameters})
        return {name: Bound(np.zeros(array.shape), self.clip_norm) for name, array in change.items()}

    def impossibility(self, model: Forecaster, total: Sum) -> str | None:
        length = l2_norm(total.mean("change"))
        if self.clip_norm and length > self.clip_norm * (1 + SLACK) + SLACK:
            return f"its update is {length / self.clip_norm:.3g} times as long as clipping allows"
        return super().impossibility(model, total)


class Validate(AggregateRequest):
    """Sum the validation errors of the attached candidate weights, relative to those of the model.

    Every patient scores all of them, so a comparison holds whichever sites answer.
    """

    step: Literal["validate"] = "validate"
    contents = "Errors of candidate weights on validation data, summed over patients"
    ranges = AggregateRequest.ranges | LOSS_RANGE
    number: int = Field(ge=0, le=MAX_ROUNDS + 1)
    candidates: int = Field(ge=0, le=MAX_CANDIDATES)

    @property
    def title(self) -> str:
        return f"{super().title}-{self.number}"

    @staticmethod
    def attach(candidates: Sequence[Forecaster]) -> Arrays:
        return nest({f"candidate/{place}": candidate.parameters for place, candidate in enumerate(candidates)})

    def attachment(self, model: Forecaster, arrays: Arrays) -> list[Forecaster]:
        found = [unnest(arrays, f"candidate/{place}") for place in range(self.candidates)]
        if any(shapes(parameters) != shapes(model.parameters) for parameters in found):
            raise ValueError("a candidate does not fit the model")
        return [model.with_parameters(parameters) for parameters in found]

    def shapes(self, model: Forecaster) -> Shapes:
        if not isinstance(model, UpdateForecaster):
            return super().shapes(model)
        return validation_shapes(self.candidates) | PROBE


class Gradient(AggregateRequest):
    """Sum the gradients of the model's head, along the columns of the attached whitening. It always has noise."""

    step: Literal["gradient"] = "gradient"
    contents = "Changes to the model's last layer, summed over patients"
    number: int = Field(ge=0, lt=MAX_ROUNDS)
    directions: int = Field(ge=1, le=MAX_DIRECTIONS)

    @property
    def title(self) -> str:
        return f"{super().title}-{self.number}"

    @staticmethod
    def attach(whitening: Floats) -> Arrays:
        return {"whitening": np.ascontiguousarray(whitening)}

    def attachment(self, model: Forecaster, arrays: Arrays) -> Floats:
        whitening = arrays.get("whitening", np.empty(0))
        if not isinstance(model, LinearHead) or whitening.shape != (model.head_features, self.directions):
            raise ValueError("the whitening does not fit the model")
        return whitening

    def bounds(self, model: Forecaster) -> dict[str, Bound]:
        return {"gradient": Bound(np.zeros((self.directions, len(HORIZON_SHAPES))), GRADIENT_CLIP_NORM)}
