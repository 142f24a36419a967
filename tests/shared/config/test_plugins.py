"""A user's own code: in a folder, registered, or installed."""

import sys

import pytest

from glucofed import GlucofedError, read_patient, register_model, register_strategy
from glucofed.config.compose import compose_settings
from glucofed.config.plugins import entry_points
from glucofed.models import LocalForecaster, NetworkForecaster, NetworkSettings
from glucofed.models.registry import model_names, model_type
from glucofed.strategies import FedAvg
from glucofed_client.policy import Policy
from tests.support.commands import glucofed_cli
from tests.support.records import write
from tests.support.simulated_sites import run_config_of

MODEL = """
from glucofed.models import LocalForecaster

from .json import NAME


class Flat(LocalForecaster):
    name = NAME
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("GLUCOFED_MODELS", str(tmp_path))
    return tmp_path


def test_a_model_can_import_its_neighbour_even_one_named_like_a_standard_module(folder):
    write(folder / "flat.py", MODEL)
    write(folder / "json.py", "NAME = 'flat'")
    assert model_type("flat").name == "flat"


def test_an_edited_entry_counts_at_once_and_a_caller_cannot_change_what_the_next_one_gets(folder):
    write(folder / "flat.yaml", "name: flat\nwidth: 1")
    compose_settings("run", ["model=flat"])["model"]["width"] = 7
    assert compose_settings("run", ["model=flat"])["model"]["width"] == 1
    write(folder / "flat.yaml", "name: flat\nwidth: 2")
    assert compose_settings("run", ["model=flat"])["model"]["width"] == 2


@pytest.mark.parametrize(("file", "cause"), [("arx.py", "has a model 'arx' already"), ("tiny.yaml", "Cannot read")])
def test_a_mistake_in_the_folder_is_named(folder, file, cause):
    write(folder / file, "name: [")
    result = glucofed_cli("simulate", "synthetic.patients=2", "out=run", cwd=folder)
    assert result.returncode == 2 and cause in result.stderr


class WideSettings(NetworkSettings):
    width: int = 8
    batch_size: int = 16


class Wide(NetworkForecaster):
    name = "wide"
    settings_type = WideSettings

    def features(self):
        return ()

    def build(self):
        raise NotImplementedError


@pytest.mark.usefixtures("registrations")
def test_a_registered_models_settings_come_from_the_preset_its_class_the_call_and_the_overrides():
    register_model(Wide, learning_rate=0.5, momentum=0.1)
    entry = compose_settings("run", ["model=wide", "preset=fast", "model.momentum=0.2"])["model"]
    assert [entry[key] for key in ("tune_steps", "width", "batch_size", "learning_rate", "momentum")] == [
        60,
        8,
        16,
        0.5,
        0.2,
    ]
    register_model(Wide, width=4)
    assert compose_settings("run", ["model=wide"])["model"]["width"] == 4


@pytest.mark.usefixtures("registrations")
@pytest.mark.parametrize(
    ("register", "cause"),
    [
        (lambda: register_model(type("Mine", (Wide,), {"name": "mlp"})), "a model 'mlp' already"),
        (lambda: register_model(type("Mine", (Wide,), {"name": "../x"})), "needs a name of up to 40"),
        (lambda: register_model(type("Mine", (LocalForecaster,), {"name": "x"})), "needs to define predict_change"),
        (lambda: register_model(Wide, widht=3), "Did you mean 'width'"),
        (lambda: register_model(Wide, width=object()), "must be a number"),
        (lambda: register_model(dict), "subclass of NetworkForecaster"),
        (lambda: register_strategy(FedAvg, "ditto"), "a strategy 'ditto' already"),
        (lambda: register_strategy(FedAvg, "mine", rate=1), "there is no setting 'strategy.rate'"),
        (lambda: register_strategy(dict, "mine"), "is neither"),
    ],
)
def test_what_cannot_be_registered_says_why(register, cause):
    with pytest.raises(GlucofedError, match=cause):
        register()


PACKAGE = """
import pandas as pd
from glucofed.models import LocalForecaster
from glucofed.strategies import FedAvg

class Flat(LocalForecaster):
    name = "flat"
    def predict_change(self, windows):
        return 0 * windows.actual_change_mg_dl()

class Slow(FedAvg):
    rate: float = 0.5

def read(path, content):
    return pd.DataFrame({"time": ["2024-01-01 00:00"], "glucose_mg_dl": [len(content)]})
"""
ENTRY_POINTS = """
[glucofed.models]
flat = lab_methods:Flat
misnamed = lab_methods:Flat
broken = lab_methods:Missing
[glucofed.strategies]
slow = lab_methods:Slow
[glucofed.readers]
length = lab_methods:read
"""


@pytest.fixture
def package(tmp_path, monkeypatch, registrations):
    write(tmp_path / "lab_methods.py", PACKAGE)
    write(
        tmp_path / "lab_methods-1.0.dist-info" / "METADATA", "Metadata-Version: 2.1\nName: lab-methods\nVersion: 1.0\n"
    )
    write(tmp_path / "lab_methods-1.0.dist-info" / "entry_points.txt", ENTRY_POINTS)
    monkeypatch.syspath_prepend(tmp_path)
    entry_points.cache_clear()
    yield
    entry_points.cache_clear()
    sys.modules.pop("lab_methods", None)


@pytest.mark.usefixtures("package")
def test_an_installed_package_is_found_but_neither_imported_unasked_nor_allowed_at_a_site(tmp_path):
    assert "flat" in model_names() and run_config_of("model=arx") and "lab_methods" not in sys.modules
    assert "flat" not in model_names(with_plugins=False) and "slow" not in Policy.default().strategies
    config = run_config_of("model=flat", "strategy=slow", "strategy.rate=0.25")
    assert (config.model.name, config.strategy.rate) == ("flat", 0.25)
    assert read_patient(write(tmp_path / "file.bin", "x" * 99)).glucose.value.tolist() == [99]


@pytest.mark.usefixtures("package")
@pytest.mark.parametrize(("name", "cause"), [("broken", "cannot be imported"), ("misnamed", 'name = "misnamed"')])
def test_a_faulty_entry_point_is_named(name, cause):
    with pytest.raises(GlucofedError, match=cause):
        run_config_of(f"model={name}")
