"""The steps that a coordinator can ask of a site. Each comes with a model's arrays, and is answered with a sum."""

from typing import Annotated, Literal, get_args

from pydantic import Field, TypeAdapter, field_validator

from glucofed.models.spec import ModelSpec
from glucofed.settings import Settings

MAX_ROUNDS = 10_000
# A site names a folder after the run.
RunId = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9-]{0,39}$")]
Seed = Annotated[int, Field(gt=-(2**63), lt=2**63)]


class _Step(Settings):
    run: RunId
    model: ModelSpec
    seed: Seed


class Statistics(_Step):
    """Sum the model's sufficient statistics."""

    step: Literal["statistics"] = "statistics"


class Train(_Step):
    """Train for one round, and sum the changes to the weights."""

    step: Literal["train"] = "train"
    round: int = Field(ge=0, lt=MAX_ROUNDS)
    rounds: int = Field(ge=1, le=MAX_ROUNDS)
    proximal_mu: float = Field(ge=0, le=100)


class Personalize(_Step):
    """Fit a personal model for each patient, and sum the global model's validation errors."""

    step: Literal["personalize"] = "personalize"


class Evaluate(_Step):
    """Score the global and personal models on the test part, beside persistence and each patient's own ARX."""

    step: Literal["evaluate"] = "evaluate"
    baseline: ModelSpec

    @field_validator("baseline")
    @classmethod
    def _is_arx(cls, baseline: ModelSpec) -> ModelSpec:
        if baseline.name != "arx" or baseline.members:
            raise ValueError("the baseline is always arx")
        return baseline


class Deliver(_Step):
    """Keep the finished model, and a personal model for each patient. The answer is empty."""

    step: Literal["deliver"] = "deliver"
    synthetic: bool


Request = Statistics | Train | Personalize | Evaluate | Deliver
REQUEST: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="step")])
STEPS: tuple[str, ...] = tuple(kind.model_fields["step"].default for kind in get_args(Request))


def title(request: Request) -> str:
    """A name that no other request of the run has, such as `lstm-train-3`."""
    return "-".join([request.model.name, request.step, *([str(request.round + 1)] if request.step == "train" else [])])
