"""What a coordinator can ask of a site. Only an `AggregateRequest` is answered with a sum over patients."""

from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, TypeAdapter, field_validator, model_validator

from glucofed.config.settings import Settings
from glucofed.evaluation.noised import MAX_WIDENING
from glucofed.models.base import StatisticsForecaster
from glucofed.models.provenance import Provenance, RunId
from glucofed.models.registry import model_type
from glucofed.models.spec import ModelSpec
from glucofed.privacy.masking import ADVERT_BYTES, MAX_GROUP

MAX_MESSAGE_BYTES = 64 * 2**20
MAX_ROUNDS = 10_000
MAX_CANDIDATES = 4
MAX_DIRECTIONS = 1024
Seed = Annotated[int, Field(gt=-(2**63), lt=2**63)]
Multiplier = Annotated[float, Field(ge=1e-3, le=1e9)]
CLIP_NORM_RANGE = (1e-12, 1e6)
ClipNorm = Annotated[float, Field(ge=CLIP_NORM_RANGE[0], le=CLIP_NORM_RANGE[1])]
Advert = Annotated[bytes, Field(min_length=ADVERT_BYTES, max_length=ADVERT_BYTES)]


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


class _Request(Settings):
    run: RunId
    model: ModelSpec
    seed: Seed


class _AggregateRequest(_Request):
    noise: Noise | None = None
    masking: Masking | None = None

    @model_validator(mode="after")
    def _noise_is_masked(self) -> Self:
        """Only the rules of secure aggregation stop a coordinator from asking twice and averaging the noise away."""
        if self.noise is not None and self.masking is None:
            raise ValueError("an aggregate with noise must be masked")
        return self


class Count(_AggregateRequest):
    """Count the patients. Without noise, each site also seals its own count for the others."""

    step: Literal["count"] = "count"


class Statistics(_AggregateRequest):
    """Sum the model's sufficient statistics, or those of a network's head."""

    step: Literal["statistics"] = "statistics"


class Train(_AggregateRequest):
    """Train for one round, and sum the changes to the weights."""

    step: Literal["train"] = "train"
    round: int = Field(ge=0, lt=MAX_ROUNDS)
    rounds: int = Field(ge=1, le=MAX_ROUNDS)
    # The name and settings of a strategy that has a client's part. Its arrays follow the model's, as `broadcast/...`.
    strategy: dict[str, Any] | None = None
    clip_norm: ClipNorm | None = None
    # The share of the model's learning rate in the first round.
    rate_share: float = Field(default=1.0, gt=0, le=1)

    @property
    def present_rate_share(self) -> float:
        """The rate falls linearly over the rounds."""
        return self.rate_share * (1 - self.round / self.rounds)


class Validate(_AggregateRequest):
    """Sum the validation errors of candidate weights, relative to those of the model.

    The candidates' arrays follow the model's, as `candidate/0/...`. Every patient scores all of them, so a comparison
    holds whichever sites answer.
    """

    step: Literal["validate"] = "validate"
    number: int = Field(ge=0, le=MAX_ROUNDS + 1)
    candidates: int = Field(ge=0, le=MAX_CANDIDATES)


class Gradient(_AggregateRequest):
    """Sum the gradients of the model's head, along the columns of the array `whitening`, which follows the model's."""

    step: Literal["gradient"] = "gradient"
    number: int = Field(ge=0, lt=MAX_ROUNDS)
    directions: int = Field(ge=1, le=MAX_DIRECTIONS)


class Personalize(_AggregateRequest):
    """Fit a personal model for each patient, and sum the global model's validation errors."""

    step: Literal["personalize"] = "personalize"


class Extras(Settings):
    """Parts of the evaluation that take time, and can be left out."""

    # The starter model, personalised by each patient alone.
    staying_out: bool = False
    # How the forecasts respond to an added bolus or meal.
    dose_response: bool = False


class Evaluate(_AggregateRequest):
    """Score the global and personal models on the test part, beside persistence and each patient's own ARX."""

    step: Literal["evaluate"] = "evaluate"
    baseline: ModelSpec
    extras: Extras = Extras()
    # With noise, how much wider a patient's scores are clipped than in the smallest federations.
    widening: float = Field(default=1.0, ge=1, le=MAX_WIDENING)

    @field_validator("baseline")
    @classmethod
    def _is_arx(cls, baseline: ModelSpec) -> ModelSpec:
        if baseline.name != "arx" or baseline.members:
            raise ValueError("the baseline is always arx")
        return baseline


class Compare(_AggregateRequest):
    """Sum the model's validation errors, relative to those of an earlier model, whose arrays are `previous/...`."""

    step: Literal["compare"] = "compare"
    previous: ModelSpec
    previous_run: RunId


class Deliver(_Request):
    """Consider the finished model, and a personal model for each patient. The answer is empty, whatever the verdict."""

    step: Literal["deliver"] = "deliver"
    synthetic: bool
    provenance: Provenance | None = None

    @field_validator("provenance")
    @classmethod
    def _is_of_a_run(cls, provenance: Provenance | None) -> Provenance | None:
        if provenance is not None and provenance.run is None:
            raise ValueError("only a site's own copy of the starter model has no run")
        return provenance


class Keys(_Request):
    """Send a signed key for secure aggregation. A site that would refuse the model or the noise says so now."""

    step: Literal["keys"] = "keys"
    noise: Noise | None


class Unmask(_Request):
    """Reveal the shares of an attempt in which every member of the group took part."""

    step: Literal["unmask"] = "unmask"
    release: str = Field(pattern=r"^[\w-]{1,140}$")
    members: int = Field(ge=1, le=MAX_GROUP)


class Floor(_Request):
    """Open the counts that the other sites sealed in `Count`. The answer is empty, unless they are too few."""

    step: Literal["floor"] = "floor"


AggregateRequest = Count | Statistics | Train | Validate | Gradient | Personalize | Evaluate | Compare
Request = AggregateRequest | Deliver | Keys | Unmask | Floor
REQUEST: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="step")])
# The steps that a site's policy lists. The others only support these, and are not listed.
STEPS = ("count", "statistics", "train", "personalize", "evaluate", "deliver")


def policy_step(request: Request) -> str:
    """Each newer kind of request counts as the step whose work it does, so that older policies keep working."""
    match request:
        case Validate():
            return "train"
        case Gradient():
            return "statistics" if issubclass(model_type(request.model.name), StatisticsForecaster) else "train"
        case Compare():
            return "evaluate"
    return request.step


def models_of(request: Request) -> list[ModelSpec]:
    """Every model that the request would have a site run."""
    return [*request.model.family(), *(request.previous.family() if isinstance(request, Compare) else ())]


def title(request: Request) -> str:
    """A name that no other request of the run has, such as `lstm-train-3`."""
    match request:
        case Unmask():
            return f"{request.release}-unmask"
        case Count(noise=None) | Floor():
            return request.step
        case Train():
            return f"{request.model.name}-train-{request.round + 1}"
        case Validate() | Gradient():
            return f"{request.model.name}-{request.step}-{request.number}"
        case Compare():
            return f"{request.model.name}-compare-{request.previous_run}"
    return f"{request.model.name}-{request.step}"
