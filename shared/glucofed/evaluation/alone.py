"""What a patient would have with a run's own model and no federation."""

from dataclasses import replace
from typing import Literal

from glucofed.features.split import TrainingData
from glucofed.models.base import Forecaster
from glucofed.models.calibration import calibrated_for_patient
from glucofed.models.networks.network import NetworkForecaster
from glucofed.models.starters import fitting_weights, started_from
from glucofed.models.storage import starter_model
from glucofed.personalization.adapt import adapt, local_model

# The max_batches of a new site's policy.
MAX_ALONE_BATCHES = 2000
# The model alone is staying out, is adapted from a starter of its own, or is trained on the patient's data only. Or it
# is not scored, because that training would take too many batches, or a share of a privacy budget.
Alone = Literal["staying_out", "starter", "own_data", "over_limit", "hidden"]


def alone_kind(model: Forecaster, has_noise: bool) -> Alone:
    trained = fitting_weights(model)
    if model.name == starter_model().name and model.name in trained:
        return "staying_out"
    if has_noise:
        return "hidden"
    if is_over_limit(model):
        return "over_limit"
    return "starter" if trained else "own_data"


def batches_alone(model: Forecaster) -> int:
    """The most batches in which a network without a starter trains alone. Epochs count in `batches_per_request`."""
    trained = fitting_weights(model)
    cold = [own for own in model.family() if isinstance(own, NetworkForecaster) and own.name not in trained]
    by_steps = [own for own in cold if not own.settings.epochs]
    return max(
        (own.settings.alone_steps * own.windows_per_step() // own.settings.batch_size for own in by_steps), default=0
    )


def is_over_limit(model: Forecaster) -> bool:
    """A site that refused the evaluation for this part's sake would cost a finished run all its scores."""
    return batches_alone(model) > max(MAX_ALONE_BATCHES, *(member.batches_per_request() for member in model.family()))


def model_alone(untrained: Forecaster, data: TrainingData, seed: int) -> Forecaster:
    """What has a starter is adapted from it, as a personal model is. The rest is trained on the patient's data."""
    trained = fitting_weights(untrained)
    if not trained:
        return local_model(untrained, data, seed)
    members = tuple(model_alone(member, data, seed) for member in untrained.members)
    if untrained.name in trained:
        return adapt(started_from(untrained, trained), data, seed, members).model
    # An ensemble ships no weights for its members, and adapting would leave them equal.
    return calibrated_for_patient(replace(untrained, members=members).fit(data, seed), data.validation)
