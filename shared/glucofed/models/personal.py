"""Models for one patient: adapted from a global model, or trained alone."""

from dataclasses import dataclass, replace

from glucofed.features.split import TrainingData
from glucofed.features.windows import Windows
from glucofed.models.accuracy import relative_error
from glucofed.models.base import Forecaster, Members, Variant
from glucofed.models.calibration import calibrated_for_patient
from glucofed.utils.arrays import Arrays
from glucofed.utils.seeds import derive_seed


@dataclass(frozen=True)
class Personalized:
    model: Forecaster
    fell_back: bool


def personal_model(
    model: Forecaster, data: TrainingData, seed: int, members: Members | None = None, own_weights: Arrays | None = None
) -> Personalized:
    """Adapt a model and calibrate its intervals for one patient. Pass `members` if they are adapted already."""
    if members is None:
        members = tuple(personal_model(member, data, seed).model for member in model.members)
    chosen = adapted_if_better(model, data, seed, members, own_weights)
    return Personalized(_for_patient(chosen, data, "personal"), fell_back=chosen is model)


def adapted_if_better(
    model: Forecaster, data: TrainingData, seed: int, members: Members, own_weights: Arrays | None = None
) -> Forecaster:
    """`own_weights` are those that a strategy trained for the patient. Adapting starts from them if they do better."""
    if own_weights:
        own = replace(model.with_parameters(model.parameters | own_weights), members=members)
        model = own if relative_error(own, model, data.validation) < 1 else model
    candidate = adapted(model, data, seed, members)
    return candidate if passes_validation(candidate, model, data.validation) else model


def adapted(model: Forecaster, data: TrainingData, seed: int, members: Members) -> Forecaster:
    return model.adapt(data, derive_seed(seed, "adapt", model.name, data.train.timeline.patient), members)


def passes_validation(candidate: Forecaster, model: Forecaster, validation: Windows) -> bool:
    return relative_error(candidate, model, validation) < 1 + model.validation_tolerance


def inheriting(personal: Forecaster, model: Forecaster) -> Forecaster:
    """A personal model is fitted before its run has ended. This adds what is only then known of the global one."""
    return replace(personal, synthetic=personal.synthetic or model.synthetic, provenance=model.provenance)


def local_model(untrained: Forecaster, data: TrainingData, seed: int) -> Forecaster:
    return _for_patient(fitted_alone(untrained, data, seed), data, "local")


def fitted_alone(untrained: Forecaster, data: TrainingData, seed: int) -> Forecaster:
    members = tuple(fitted_alone(member, data, seed) for member in untrained.members)
    return replace(untrained, members=members).fit(data, seed)


def _for_patient(model: Forecaster, data: TrainingData, variant: Variant) -> Forecaster:
    own = replace(model, variant=variant, synthetic=model.synthetic or data.train.timeline.synthetic)
    return calibrated_for_patient(own, data.validation)
