"""What every model must do. The tests hold each built-in model to this too."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from glucofed.config.compose import compose_settings
from glucofed.config.plugins import passing_registrations
from glucofed.contract.records import generated_timeline, glucose_alone, with_another_future
from glucofed.errors import GlucofedError
from glucofed.features.split import TrainingData, split_in_time
from glucofed.features.windows import HORIZONS_MIN, Windows, all_windows
from glucofed.models.base import Forecaster, UpdateForecaster
from glucofed.models.networks.network import NetworkForecaster
from glucofed.models.prediction import predict
from glucofed.models.registry import model_names, model_type, register_model
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.models.storage import load_model, save_model
from glucofed.personalization.adapt import adapt, fitted_alone, local_model
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, Floats, all_finite, shapes

# Enough training to move every weight. How well a model learns is not part of the contract.
BRIEF = {"alone_steps": 5, "tune_steps": 2, "local_steps": 2, "max_windows": 300, "sweeps": 40}
ORIGINS = 6
# Sums over batches of different sizes are rounded differently.
ROUNDING_MG_DL = 0.01
SEES_THE_FUTURE = "it sees the future"


def check_model(model: type[Forecaster] | str, **settings: Any) -> None:
    """Check that a model keeps glucofed's contract, and raise `GlucofedError` with the first fault if it does not.

    The model is briefly trained on a few days of synthetic records. It must give a finite forecast for every horizon,
    read no record that is later than a forecast's origin, give the same result for the same seed, forecast the same
    after saving and loading, and work for a 15-minute sensor with no other log. A network must also learn in a round.

    Args:
        model: A model's class, which need not be registered, or the name of any model.
        **settings: Values for its settings, as for `register_model`.
    """
    with passing_registrations():
        if not isinstance(model, str):
            is_known = getattr(model, "name", None) in model_names() and model_type(model.name) is model
            model = (model if is_known else register_model(model, **settings)).name
        brief = [f"{name}={value}" for name, value in BRIEF.items()]
        check_spec(ModelSpec.from_entry(compose_settings("run", [f"model={model}", *brief])["model"] | settings))


def check_spec(spec: ModelSpec) -> None:
    timeline = generated_timeline()
    split = split_in_time(timeline)
    with _checking(spec, "training on one patient"):
        blank = spec.untrained(seed=0)
        _check_fit(blank, split.training_data)
        fitted = local_model(blank, split.training_data, seed=0)
        again = local_model(spec.untrained(seed=0), split_in_time(timeline).training_data, seed=0)
        _require(_are_equal(fitted, again), "two fits with one seed differ. Draw all random numbers from `seed`")
    with _checking(spec, "forecasting"):
        _check_causality(fitted, timeline)
    with _checking(spec, "saving and loading"), tempfile.TemporaryDirectory() as folder:
        save_model(fitted, folder)
        _require(
            np.array_equal(load_model(folder).predict(split.test), fitted.predict(split.test)),
            "the loaded model forecasts differently. Keep all that it learns in its parameters",
        )
    with _checking(spec, "a patient with a 15-minute sensor and no other log"):
        bare = split_in_time(glucose_alone(timeline))
        for each in (fitted, adapt(fitted, bare.training_data, seed=0).model):
            _check_forecast(each, bare.test)
    if isinstance(fitted, UpdateForecaster):
        with _checking(spec, "a round of training"):
            trained = fitted.train_round(split.training_data.train, seed=0, rate_share=1.0)
            _require(all_finite(trained.parameters), "its weights become NaN or infinite")
            _require(not _are_equal(trained, replace(fitted, tails=None)), "its weights do not change")


def _check_fit(blank: Forecaster, data: TrainingData) -> None:
    before = {name: array.copy() for name, array in model_arrays(blank).items()}
    fitted = fitted_alone(blank, data, seed=0)
    _require(isinstance(fitted, type(blank)), "`fit` must return `self.with_parameters(...)`")
    _require(_have_equal_arrays(model_arrays(blank), before), "`fit` changes the arrays of the model that it is given")
    _require(
        shapes(fitted.parameters) == shapes(blank.parameters),
        "the fitted arrays differ in their names or shapes from those of `initial_parameters`",
    )
    _require(all_finite(fitted.parameters), "its fitted arrays hold NaN or infinite values")
    _check_forecast(fitted, data.validation)


def _check_forecast(model: Forecaster, windows: Windows) -> None:
    change, wanted = np.asarray(model.predict_change(windows)), (len(windows), len(HORIZONS_MIN))
    _require(change.shape == wanted, f"its forecasts have the shape {change.shape}, and not {wanted}")
    _require(bool(np.isfinite(change).all()), "its forecasts hold NaN or infinite values")


def _check_causality(model: Forecaster, timeline: Timeline) -> None:
    """Each forecast is made among later ones, alone, with no future, and with another future."""
    windows = all_windows(timeline)
    together = _outputs(model, windows)
    for row in np.linspace(0, 0.95 * len(windows), ORIGINS).astype(int):
        origin_s = windows.origin_s[[row]]
        alone = _outputs(model, Windows(timeline, origin_s))
        for other in (with_another_future(timeline, int(origin_s[0]), int(row)), timeline.until(int(origin_s[0]))):
            for what, values in _outputs(model, Windows(other, origin_s)).items():
                is_same = np.array_equal(values, alone[what], equal_nan=True)
                _require(is_same, f"{SEES_THE_FUTURE}: {what} changes with the records after the origin")
        for what, values in alone.items():
            is_same = np.allclose(values[0], together[what][row], atol=ROUNDING_MG_DL, equal_nan=True)
            _require(is_same, f"{SEES_THE_FUTURE}: {what} depends on the later origins that are forecast with it")


def _outputs(model: Forecaster, windows: Windows) -> dict[str, Floats]:
    """A network's inputs are compared too, since weights that are hardly trained may hide a leak."""
    features = model.features() if isinstance(model, NetworkForecaster) else ()
    inputs = {f"the feature `{getattr(each, '__name__', each)}`": windows.feature(each) for each in features}
    made = predict(model, windows)
    return inputs | {
        "the forecast": made.glucose_mg_dl,
        "the interval": np.hstack([made.lower_mg_dl, made.upper_mg_dl]),
        "the risk": np.hstack([made.low_risk, made.high_risk]),
    }


def _are_equal(one: Forecaster, other: Forecaster) -> bool:
    return _have_equal_arrays(model_arrays(one), model_arrays(other))


def _have_equal_arrays(one: Arrays, other: Arrays) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[name], other[name]) for name in one)


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise GlucofedError(f"{fault}.")


@contextmanager
def _checking(spec: ModelSpec, what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, GlucofedError) else f"{type(error).__name__}: {error}"
        raise GlucofedError(f"The model '{spec.name}' fails the check of {what}: {cause}") from error
