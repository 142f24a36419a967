"""The steps that a coordinator can ask of a site. Each comes with a model's arrays, and is answered with a sum."""

from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

from glucofed.models.spec import ModelSpec
from glucofed.settings import Settings


class _Step(Settings):
    model: ModelSpec
    seed: int


class Statistics(_Step):
    """Sum the model's sufficient statistics."""

    step: Literal["statistics"] = "statistics"


class Train(_Step):
    """Train for one round, and sum the changes to the weights."""

    step: Literal["train"] = "train"
    round: int = Field(ge=0)
    rounds: int = Field(ge=1)
    proximal_mu: float = Field(ge=0)


class Personalize(_Step):
    """Give each patient a personal model, which stays at the site, and sum the global model's validation errors."""

    step: Literal["personalize"] = "personalize"


class Evaluate(_Step):
    """Score the global and personal models on the test part, beside baselines that each patient trains alone."""

    step: Literal["evaluate"] = "evaluate"
    baselines: tuple[ModelSpec, ...] = Field(max_length=8)


Request = Statistics | Train | Personalize | Evaluate
REQUEST: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="step")])
