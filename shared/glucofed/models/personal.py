"""Models for one patient: adapted from a global model, or trained alone."""

from dataclasses import dataclass, replace

import numpy as np

from glucofed.arrays import Floats
from glucofed.features.split import Learning
from glucofed.features.windows import SCORED_COLUMNS, Windows
from glucofed.models.calibration import calibrated, error_histogram
from glucofed.models.forecaster import Forecaster, Members, Variant
from glucofed.seeds import derive_seed


@dataclass(frozen=True)
class Personalized:
    model: Forecaster
    fell_back: bool


def personal_model(model: Forecaster, data: Learning, seed: int, members: Members | None = None) -> Personalized:
    """With the patient's own intervals. Pass `members` if they are adapted already."""
    if members is None:
        members = tuple(personal_model(member, data, seed).model for member in model.members)
    chosen = adapted_if_better(model, data, seed, members)
    return Personalized(_for_patient(chosen, data, "personal"), fell_back=chosen is model)


def adapted_if_better(model: Forecaster, data: Learning, seed: int, members: Members) -> Forecaster:
    """The global model itself, unless validation shows a gain."""
    adapted = model.adapt(data, derive_seed(seed, "adapt", model.name, data.train.timeline.patient), members)
    return adapted if relative_error(adapted, model, data.validation) < 1 else model


def local_model(untrained: Forecaster, data: Learning, seed: int) -> Forecaster:
    return _for_patient(fitted_alone(untrained, data, seed), data, "local")


def fitted_alone(untrained: Forecaster, data: Learning, seed: int) -> Forecaster:
    members = tuple(fitted_alone(member, data, seed) for member in untrained.members)
    return replace(untrained, members=members).fit(data, seed)


def scored_rmse(model: Forecaster, windows: Windows) -> Floats:
    """RMSE at each scored horizon. A NaN forecast gives NaN, so a broken model never wins a comparison."""
    actual, forecast = windows.actual_mg_dl[:, SCORED_COLUMNS], model.predict(windows)[:, SCORED_COLUMNS]
    known = np.isfinite(actual)
    return np.sqrt(np.where(known, (forecast - actual) ** 2, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1))


def relative_error(model: Forecaster, reference: Forecaster, windows: Windows) -> float:
    return error_ratio(scored_rmse(model, windows), scored_rmse(reference, windows))


def error_ratio(rmse: Floats, reference_rmse: Floats) -> float:
    """The mean ratio of RMSEs, so that the large errors of far horizons do not drown out the near ones."""
    floor_mg_dl = 1e-6
    return float(np.mean((rmse + floor_mg_dl) / (reference_rmse + floor_mg_dl)))


def _for_patient(model: Forecaster, data: Learning, variant: Variant) -> Forecaster:
    own = replace(model, variant=variant, synthetic=model.synthetic or data.train.timeline.synthetic)
    return calibrated(own, error_histogram(own, data.validation))
