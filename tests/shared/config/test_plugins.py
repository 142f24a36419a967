"""A folder with a user's own models."""

import pytest

from glucofed.config.compose import compose_settings
from glucofed.models.registry import model_type
from tests.support.records import write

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
