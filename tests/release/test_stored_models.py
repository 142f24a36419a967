"""Stored models give the forecasts that they gave."""

import json

import pandas as pd
import pytest

import glucofed
from tests.release import reading
from tests.release.built_in_models import write_model
from tests.release.copies import PATIENT, TOLERANCE, answer, assert_same


def test_every_stored_model_gives_the_same_path_interval_and_risks(stored):
    assert_same(answer(stored, "forecasts"), reading.forecasts(stored))


@pytest.mark.parametrize("folder", ["run/model", "run/patients/synthetic-01", "ensemble/global", "ensemble/personal"])
def test_a_stored_model_loses_nothing_when_it_is_saved_again(stored, folder, tmp_path):
    glucofed.save_model(glucofed.load_model(stored / folder), tmp_path)
    again = reading.forecast_of(glucofed.load_model(tmp_path), glucofed.read_patient(stored / PATIENT))
    assert_same(answer(stored, "forecasts")[folder], again)
    then, now = (json.loads((each / "manifest.json").read_text()) for each in (stored / folder, tmp_path))
    assert_same({key: then[key] for key in ("settings", "members")}, now, tolerance=0)


def test_every_built_in_model_takes_the_same_arrays_and_gives_the_same_forecast(stored, tmp_path):
    timeline, found = glucofed.read_patient(stored / PATIENT), {}
    for name, outlined in json.loads((stored / "built_in_models.json").read_text()).items():
        found[name] = reading.forecast_of(glucofed.load_model(write_model(outlined, tmp_path / name)), timeline)
    assert_same(answer(stored, "built_in_models"), found)


def test_the_models_of_a_stored_run_give_its_stored_predictions(stored):
    table = pd.read_parquet(stored / "run/predictions.parquet")
    timelines = glucofed.read_cohort(stored / "run/synthetic-cohort").timelines
    assert {*timelines} == {*table.patient}
    for (name, variant), then in table[table.model == "mlp"].groupby(["patient", "variant"]):
        model = glucofed.load_model(stored / "run" / ("" if variant == "global" else f"patients/{name}"))
        now = glucofed.backtest(model, timelines[name], test_only=True)[then.columns]
        pd.testing.assert_frame_equal(now, then.reset_index(drop=True), check_dtype=False, rtol=0, atol=TOLERANCE)


@pytest.mark.slow
def test_models_of_ones_own_load_through_the_variable_forecast_the_same_and_still_learn(stored):
    then, now = answer(stored, "own-models"), reading.own_forecasts(stored)
    assert_same({name: {"stored": paths["stored"]} for name, paths in then.items()}, now)
    # Its fit is its own code, so it follows from the windows and the features alone.
    assert now["drift"]["personalised"] != now["drift"]["stored"]
    assert_same(then["drift"], now["drift"], tolerance=0.01)


def test_an_mlp_of_the_first_release_is_not_held_to_the_signs_that_it_was_trained_without(first, tmp_path):
    model = glucofed.load_model(first / "run")
    glucofed.save_model(model, tmp_path / "again")
    glucofed.save_model(glucofed.personalize(model, glucofed.read_patient(first / PATIENT)), tmp_path / "personal")
    then = json.loads((first / "run/model/manifest.json").read_text())
    assert then["format"] == 1 and "monotone" not in then["settings"]
    for name in ("again", "personal"):
        now = json.loads((tmp_path / name / "manifest.json").read_text())
        assert now["format"] > 1 and now["settings"]["monotone"] is False
