"""What a coordinator can ask of a site. Only an `AggregateRequest` is answered with a sum over patients."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, TypeAdapter, field_validator, model_validator

from glucofed.config.settings import Settings
from glucofed.models.spec import ModelSpec
from glucofed.privacy.masking import ADVERT_BYTES, MAX_GROUP

MAX_ROUNDS = 10_000
MAX_CANDIDATES = 4
# A site names a folder after the run.
RunId = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9-]{0,39}$")]
Seed = Annotated[int, Field(gt=-(2**63), lt=2**63)]
Multiplier = Annotated[float, Field(ge=1e-3, le=1e9)]
ClipNorm = Annotated[float, Field(ge=1e-12, le=1e6)]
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
    """Count the patients. Only a run with noise needs to, since any other sum comes with its count."""

    step: Literal["count"] = "count"


class Statistics(_AggregateRequest):
    """Sum the model's sufficient statistics, or those of a network's head."""

    step: Literal["statistics"] = "statistics"


class Train(_AggregateRequest):
    """Train for one round, and sum the changes to the weights."""

    step: Literal["train"] = "train"
    round: int = Field(ge=0, lt=MAX_ROUNDS)
    rounds: int = Field(ge=1, le=MAX_ROUNDS)
    proximal_mu: float = Field(ge=0, le=100)
    clip_norm: ClipNorm | None = None
    # The share of the model's learning rate in the first round.
    rate_share: float = Field(default=1.0, gt=0, le=1)


class Validate(_AggregateRequest):
    """Sum the validation errors of candidate weights, relative to those of the model.

    The candidates' arrays follow the model's, as `candidate/0/...`. Every patient scores all of them, so a comparison
    holds whichever sites answer.
    """

    step: Literal["validate"] = "validate"
    number: int = Field(ge=0, le=MAX_ROUNDS + 1)
    candidates: int = Field(ge=0, le=MAX_CANDIDATES)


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

    @field_validator("baseline")
    @classmethod
    def _is_arx(cls, baseline: ModelSpec) -> ModelSpec:
        if baseline.name != "arx" or baseline.members:
            raise ValueError("the baseline is always arx")
        return baseline


class Deliver(_Request):
    """Keep the finished model, and a personal model for each patient. The answer is empty."""

    step: Literal["deliver"] = "deliver"
    synthetic: bool


class Keys(_Request):
    """Send a signed key for secure aggregation. A site that would refuse the model or the noise says so now."""

    step: Literal["keys"] = "keys"
    noise: Noise | None


class Unmask(_Request):
    """Reveal the shares of an attempt in which every member of the group took part."""

    step: Literal["unmask"] = "unmask"
    release: str = Field(pattern=r"^[\w-]{1,80}$")
    members: int = Field(ge=1, le=MAX_GROUP)


AggregateRequest = Count | Statistics | Train | Validate | Personalize | Evaluate
Request = AggregateRequest | Deliver | Keys | Unmask
REQUEST: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="step")])
# The steps that a site's policy lists. `Keys` and `Unmask` are not listed, since they only support these steps.
STEPS = ("count", "statistics", "train", "personalize", "evaluate", "deliver")


def policy_step(request: Request) -> str:
    """Validation is a part of training, so a policy that allows the one allows the other."""
    return "train" if isinstance(request, Validate) else request.step


def title(request: Request) -> str:
    """A name that no other request of the run has, such as `lstm-train-3`."""
    match request:
        case Unmask():
            return f"{request.release}-unmask"
        case Train():
            return f"{request.model.name}-train-{request.round + 1}"
        case Validate():
            return f"{request.model.name}-validate-{request.number}"
    return f"{request.model.name}-{request.step}"
