"""The one way to adapt a model to a patient, and its counterpart, training alone."""

from dataclasses import dataclass, replace

from glucofed.features.split import TrainingData
from glucofed.models.base import Forecaster, Members, Variant
from glucofed.models.calibration import calibrated_for_patient
from glucofed.models.comparison import compare
from glucofed.models.networks.head_forecaster import HeadForecaster
from glucofed.utils.arrays import Arrays
from glucofed.utils.seeds import derive_seed

# A personal model stays near the global one, and a few days of validation would often reject it by chance. So it is
# kept unless its error is higher by this share.
TOLERATED_LOSS = 0.02


@dataclass(frozen=True)
class Adapted:
    model: Forecaster
    # Whether validation preferred the weights that it came from.
    fell_back: bool


def adapt(
    model: Forecaster,
    data: TrainingData,
    seed: int,
    members: Members | None = None,
    own_weights: Arrays | None = None,
    head_only: bool = False,
) -> Adapted:
    """Move a model towards one patient, check that on validation data, and calibrate its intervals.

    Pass `members` if they are adapted already. `own_weights` are those that a strategy trained for the patient, and
    adapting starts from them if they do better. With `head_only` nothing is trained, so a model without the shared
    head is only calibrated.
    """
    given = model
    if members is None:
        members = model.members if head_only else tuple(adapt(member, data, seed).model for member in model.members)
    if own_weights:
        own = replace(model.with_parameters(model.parameters | own_weights), members=members)
        model = own if compare(own, model, data.validation).is_better() else model
    if head_only:
        candidate = model.with_personal_head(data.train) if isinstance(model, HeadForecaster) else model
    else:
        candidate = model.adapt(data, adaptation_seed(model, data, seed), members)
    chosen = candidate if compare(candidate, model, data.validation).is_better(-TOLERATED_LOSS) else model
    return Adapted(_for_patient(chosen, data, "personal"), fell_back=chosen is given)


def adaptation_seed(model: Forecaster, data: TrainingData, seed: int) -> int:
    return derive_seed(seed, "adapt", model.name, data.train.timeline.patient)


def inheriting(personal: Forecaster, model: Forecaster) -> Forecaster:
    """A personal model is fitted before its run has ended. This adds what is only then known of the global one."""
    synthetic = personal.synthetic or model.synthetic
    return replace(
        personal, synthetic=synthetic, provenance=model.provenance, night_calibration=model.night_calibration
    )


def local_model(untrained: Forecaster, data: TrainingData, seed: int) -> Forecaster:
    return _for_patient(fitted_alone(untrained, data, seed), data, "local")


def fitted_alone(untrained: Forecaster, data: TrainingData, seed: int) -> Forecaster:
    members = tuple(fitted_alone(member, data, seed) for member in untrained.members)
    return replace(untrained, members=members).fit(data, seed)


def _for_patient(model: Forecaster, data: TrainingData, variant: Variant) -> Forecaster:
    own = replace(model, variant=variant, synthetic=model.synthetic or data.train.timeline.synthetic)
    return calibrated_for_patient(own, data.validation)
