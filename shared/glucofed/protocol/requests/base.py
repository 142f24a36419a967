"""What every request declares: its title, the shapes of its answer, and the bounds that noise needs."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from glucofed.config.settings import Settings
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.base import Forecaster
from glucofed.models.bound import Bound
from glucofed.models.provenance import RunId
from glucofed.models.spec import ModelSpec
from glucofed.privacy import fixed_point
from glucofed.privacy.masking import ADVERT_BYTES, MAX_GROUP, SEALED_BYTES
from glucofed.privacy.sums import Sum
from glucofed.records.channels import GLUCOSE_SPAN_MG_DL
from glucofed.utils.arrays import Arrays, Shapes

MAX_MESSAGE_BYTES = 64 * 2**20
# The arrays that are no sums. All others are float64.
RAW_TYPES = dict.fromkeys(("masked", "earlier", "min_patients"), np.uint64) | dict.fromkeys(
    ("sealed", "counts", "shares", "unreadable", "advert", "census", "census_keys", "shares_site_results"), np.uint8
)
# A sum with noise says how much the site added: its variance, as a share of what the whole aggregate needs.
NOISE_SHARE = "noise_share"
PROBE: Shapes = {"probe_rmse": (len(SCORED_HORIZONS_MIN),)}
# For rounding, in float32 and in fixed point.
SLACK = 1e-3

Seed = Annotated[int, Field(gt=-(2**63), lt=2**63)]
Multiplier = Annotated[float, Field(ge=1e-3, le=1e9)]
Advert = Annotated[bytes, Field(min_length=ADVERT_BYTES, max_length=ADVERT_BYTES)]
Ranges = dict[str, tuple[float, float]]


class Noise(Settings):
    """The noise as a multiple of the clip norm: for this aggregate, and for all the run's aggregates composed."""

    multiplier: Multiplier
    run_multiplier: Multiplier


class Masking(Settings):
    """One attempt at a masked exchange."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    nonce: str = Field(pattern=r"^[0-9a-f]{32}$")
    group: tuple[Advert, ...] = Field(min_length=1, max_length=MAX_GROUP)
    # A site takes the attempts at one aggregate only in rising order. Those that version 0.1.0 stored have 0.
    number: int = Field(default=0, ge=0, lt=2**63)


class Request(Settings):
    # What the answer holds, in words for a hospital's staff.
    contents: ClassVar[str]
    # Such a request only supports others. It carries no weights, and a site's policy does not list it.
    is_supporting: ClassVar[bool] = False

    run: RunId
    model: ModelSpec
    seed: Seed
    step: str

    @property
    def title(self) -> str:
        """A name that no other request of the run has, such as `lstm-train-3`."""
        return f"{self.model.name}-{self.step}"

    @property
    def policy_step(self) -> str | None:
        """The step that a site's policy must list."""
        return None if self.is_supporting else self.step

    def models(self) -> list[ModelSpec]:
        """Every model that the request would have a site run."""
        return list(self.model.family())

    def reply_shapes(self, model: Forecaster) -> Shapes:
        """They depend only on the request, so they reveal no patient. Raises ValueError for the wrong kind of model."""
        return {}

    def attachment(self, model: Forecaster, arrays: Arrays) -> Any:
        """What the arrays hold besides the model. Raises ValueError or GlucofedError if that does not fit."""

    def impossibility(self, model: Forecaster, total: Sum) -> str | None:
        """Why no honest sites could have sent this sum without noise, or None if they could."""
        return None


class AggregateRequest(Request):
    """It is answered with a sum over patients."""

    # Whether the sum is one from which a model is fitted, so that the policy's `min_total_patients` applies.
    sends_weights: ClassVar[bool] = False
    # The range of one patient's contribution, by the name of the array.
    ranges: ClassVar[Ranges] = {"probe_rmse": (0, GLUCOSE_SPAN_MG_DL)}

    noise: Noise | None = None
    masking: Masking | None = None

    @model_validator(mode="after")
    def _noise_is_masked(self) -> Self:
        """Only the rules of secure aggregation stop a coordinator from asking twice and averaging the noise away."""
        if self.noise is not None and self.masking is None:
            raise ValueError("an aggregate with noise must be masked")
        return self

    def shapes(self, model: Forecaster) -> Shapes:
        """Of one patient's exact contribution."""
        raise ValueError(f"the model '{model.name}' has no step '{self.step}'")

    def bounds(self, model: Forecaster) -> dict[str, Bound]:
        """With noise, each further number adds noise to all the others, so only those that matter most are sent."""
        raise ValueError(f"the model '{model.name}' has no step '{self.step}' with noise")

    def sum_shapes(self, model: Forecaster) -> Shapes:
        if self.noise is None:
            return self.shapes(model)
        return {name: bound.centre.shape for name, bound in self.bounds(model).items()} | {NOISE_SHARE: ()}

    def reply_shapes(self, model: Forecaster) -> Shapes:
        layout = self.sum_shapes(model)
        if self.masking is None:
            return layout
        return {"masked": (fixed_point.length(layout),), "sealed": (len(self.masking.group), SEALED_BYTES)}

    def impossibility(self, model: Forecaster, total: Sum) -> str | None:
        if total.synthetic_patients > total.patients:
            return "it counts more synthetic patients than patients"
        for name in self.ranges.keys() & total.arrays.keys():
            (lowest, highest), mean = self.ranges[name], total.arrays[name] / total.patients
            if not ((lowest - SLACK <= mean) & (mean <= highest + SLACK)).all():
                return "it holds scores that no patient can have"
        return None
