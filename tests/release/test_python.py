"""The names of docs/python.md and docs/own-model.md. To pin another, add its dotted name to interface/python.txt."""

import inspect
import pkgutil
import runpy
import shutil
from contextlib import suppress

import numpy as np
import pytest

import glucofed
from glucofed import building
from glucofed.strategies import Client, FedAvg, Server
from glucofed.strategies.base import SiteUpdate
from glucofed_client import Site
from tests.release.copies import PATIENT
from tests.release.pins import assert_kept, pinned
from tests.release.running import PROGRAMS


def resolved():
    found = {}
    for name in (line for line in pinned("python") if " " not in line):
        with suppress(ImportError, AttributeError):
            found[name] = pkgutil.resolve_name(name)
    return found


def facts_of(name, item):
    yield name
    if inspect.ismodule(item) or not callable(item):
        return
    if inspect.isclass(item):
        # What a subclass has to give. Only these are made by calling the class.
        yield from (f"{name} needs the method {method}" for method in getattr(item, "__abstractmethods__", ()))
        fields = getattr(item, "model_fields", {})
        yield from (f"{name} has the field {field}" for field in fields)
        yield from (f"{name} needs the field {field}" for field in fields if fields[field].is_required())
        if name not in ("glucofed_client.Site", "glucofed_client.Ward", "glucofed_server.Coordinator"):
            return
    parameters = [each for each in inspect.signature(item).parameters.values() if each.name != "self"]
    for place, each in enumerate(parameters, 1):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {each.name} in place {place}"
        if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {each.name} by name"
        if each.kind == each.VAR_POSITIONAL:
            yield f"{name} takes any number from place {place}"
        elif each.default is not each.empty:
            yield f"{name} defaults {each.name} to {each.default!r}"
        elif each.kind != each.VAR_KEYWORD:
            yield f"{name} needs {each.name}"


def test_every_name_keeps_its_parameters():
    assert_kept("python", {fact for name, item in resolved().items() for fact in facts_of(name, item)})


def test_every_name_that_a_public_module_exports_is_pinned():
    parents = {name.rpartition(".")[0] for name in resolved() if "." in name}
    modules = {name: item for name in parents if inspect.ismodule(item := pkgutil.resolve_name(name))}
    exported = {f"{name}.{each}" for name, module in modules.items() for each in module.__all__}
    assert not (new := exported - pinned("python")), f"Add these to interface/python.txt: {sorted(new)}"


def test_what_the_calls_return_keeps_its_attributes_and_columns(first):
    model, timeline = glucofed.load_model(first / "run"), glucofed.read_patient(first / PATIENT)
    result = glucofed.forecast(model, timeline)
    returned = {
        "client": Client(model, None, 0, 1.0, None, {}, {}, {}),
        "server": Server(),
        "strategy": FedAvg,
        "update": SiteUpdate({}, 1, 0.0),
        "cohort": glucofed.read_cohort(first / "south-data"),
        "forecast": result,
        "model": model,
        "series": timeline["bolus_u"],
        "site": Site(first / "north"),
        "timeline": timeline,
    }
    attributes = (line.split(".") for line in pinned("attributes"))
    assert_kept("attributes", {f"{kind}.{name}" for kind, name in attributes if hasattr(returned[kind], name)})
    tables = {"forecast().path": result.path, "forecast().risk": result.risk, "to_frame()": timeline.to_frame()}
    for name, table in (tables | {"backtest()": glucofed.backtest(model, timeline, test_only=True)}).items():
        assert_kept("columns", table.columns, f"{name}: ")
    assert timeline.to_datetime(timeline["glucose_mg_dl"].time_s[-1]) == result.origin


def test_the_parts_for_a_model_keep_their_sizes(first):
    timeline = glucofed.read_patient(first / PATIENT)
    origin_s = timeline["glucose_mg_dl"].time_s[-2:]
    features = (building.recent_course, building.recent_intakes, building.time_of_day)
    assert [feature(timeline, origin_s).shape for feature in features] == [(2, 27), (2, 30), (2, 4)]
    assert building.KNOT_COUNT == 12 and np.array_equal(building.HORIZONS_MIN, range(5, 181, 5))


def test_a_mistake_raises_the_public_error(tmp_path):
    with pytest.raises(glucofed.GlucofedError):
        glucofed.load_model(tmp_path)


def test_the_first_example_of_the_first_release_runs(first, monkeypatch):
    monkeypatch.chdir(first)
    shutil.copy(PATIENT, "patient.csv")
    names = runpy.run_path(str(PROGRAMS / "first_example.py"))
    assert glucofed.load_model("personal").variant == "personal" and np.isfinite(names["scored"].forecast).all()


def test_the_starter_model_needs_no_folder(first):
    path = glucofed.forecast(glucofed.load_model(), glucofed.read_patient(first / PATIENT)).path
    assert path.notna().all(axis=None)
