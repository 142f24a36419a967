"""Every public name can be found with `dir`, and explains its arguments to `help`."""

import inspect
import re
from importlib import import_module

import pytest

PACKAGES = (
    "glucofed",
    "glucofed.features",
    "glucofed.models",
    "glucofed.strategies",
    "glucofed_client",
    "glucofed_server",
    "glucofed_simulations",
)
# Of these base classes, only what a model of one's own gives or calls is public.
MODEL_METHODS = {
    "Client": ("train", "change_to"),
    "EncoderForecaster": ("encoder",),
    "EncoderSettings": (),
    "FedAvg": ("client_update", "server_update"),
    "Server": (),
    "KnotNetwork": ("knots",),
    "LocalForecaster": ("initial_parameters", "fit", "predict_change", "with_parameters"),
    "NetworkForecaster": ("features", "build"),
    "NetworkSettings": (),
    "Settings": (),
}
# These explain only the arguments that they add to a public base class.
BASES = {"EncoderForecaster": "NetworkForecaster", "EncoderSettings": "NetworkSettings"}


def public_callables():
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            if callable(item := getattr(package, name)):
                yield pytest.param(item, id=name)
            if inspect.isclass(item):
                for method in MODEL_METHODS.get(name, [each for each in vars(item) if not each.startswith("_")]):
                    yield pytest.param(getattr(item, method), id=f"{name}.{method}")


def named_arguments(item):
    # glucofed alone makes a strategy's client and server.
    if inspect.isclass(item) and (issubclass(item, Exception) or item.__name__ in ("Client", "Server")):
        return []
    # A torch module has `*args` and `**kwargs`, and takes none.
    left_out = ["self", "args", "kwargs"]
    if item.__name__ in BASES:
        left_out += named_arguments(getattr(import_module("glucofed.models"), BASES[item.__name__]))
    return [name for name in inspect.signature(item).parameters if name not in left_out]


@pytest.mark.parametrize("name", PACKAGES)
def test_dir_shows_the_public_names_and_no_others(name):
    package = import_module(name)
    assert package.__all__ and dir(package) == sorted(package.__all__)


def test_the_names_for_encoders_and_outside_models_are_public():
    assert {"export_model", "patient_arrays", "score_predictions"} <= {*dir(import_module("glucofed"))}
    assert {"EncoderForecaster", "EncoderSettings"} <= {*dir(import_module("glucofed.models"))}
    assert {"INPUT_COUNT", "INPUT_NAMES"} <= {*dir(import_module("glucofed.features"))}


@pytest.mark.parametrize("item", list(public_callables()))
def test_a_docstring_explains_each_argument(item):
    assert item.__doc__
    arguments = inspect.cleandoc(item.__doc__).partition("\nArgs:\n")[2].partition("\n\n")[0]
    assert re.findall(r"^    \**(\w+): \S", arguments, re.MULTILINE) == named_arguments(item)
