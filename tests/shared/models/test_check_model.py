"""`check_model` finds each kind of fault in a model of one's own."""

import numpy as np
import pytest
from torch import nn

from glucofed import GlucofedError, check_model
from glucofed.features import HORIZONS_MIN, glucose_history
from glucofed.models import KNOT_COUNT, KnotNetwork, LocalForecaster, NetworkForecaster
from glucofed.models.registry import model_names


def level(timeline, origin_s):
    return glucose_history(timeline, origin_s)[:, :1]


def local(feature=level, **methods):
    class Sound(LocalForecaster):
        name = "mine"

        def initial_parameters(self, seed):
            return {"slope": np.zeros(len(HORIZONS_MIN))}

        def fit(self, data, seed):
            return self.with_parameters({"slope": np.nan_to_num(data.train.actual_change_mg_dl()).mean(axis=0) + 1})

        def predict_change(self, windows):
            return windows.feature(feature) * self.parameters["slope"]

    return type("Mine", (Sound,), methods)


def next_reading(timeline, origin_s):
    glucose = timeline["glucose_mg_dl"]
    return np.interp(origin_s + 60, glucose.time_s, glucose.value)[:, None] / 100


def scaled_by_the_whole_record(timeline, origin_s):
    return level(timeline, origin_s) / timeline["glucose_mg_dl"].value.std()


def scaled_by_the_batch(timeline, origin_s):
    return level(timeline, origin_s) - level(timeline, origin_s).mean()


def coming_meal(timeline, origin_s):
    meals_s = timeline["carbs_g"].time_s
    return (np.searchsorted(meals_s, origin_s + 600) - np.searchsorted(meals_s, origin_s, "right"))[:, None]


def last_bolus(timeline, origin_s):
    return timeline["bolus_u"].value[:1][[0] * len(origin_s), None]


def fit_in_place(self, data, seed):
    self.parameters["slope"] += 1
    return self


def test_a_sound_model_passes_and_is_not_left_registered():
    check_model(local())
    assert "mine" not in model_names()


@pytest.mark.parametrize(
    ("model", "fault"),
    [
        (local(next_reading), "sees the future: the forecast changes with the records after"),
        (local(scaled_by_the_whole_record), "sees the future"),
        (local(scaled_by_the_batch), "sees the future: the forecast depends on the later origins"),
        (local(coming_meal), "sees the future"),
        (local(predict_change=lambda self, windows: np.nan_to_num(windows.actual_change_mg_dl())), "sees the future"),
        (local(last_bolus), "15-minute sensor and no other log: IndexError"),
        (local(predict_change=lambda self, windows: np.zeros((len(windows), 1))), r"shape \(\d+, 1\), and not"),
        (local(lambda timeline, origin_s: level(timeline, origin_s) * np.nan), "NaN or infinite"),
        (local(fit=lambda self, data, seed: None), "must return `self.with_parameters"),
        (local(fit=fit_in_place), "changes the arrays of the model"),
        (local(fit=lambda self, data, seed: self.with_parameters({"slope": np.ones(1)})), "names or shapes"),
        (local(fit=lambda self, data, seed: self.with_parameters({"slope": np.random.rand(36)})), "one seed differ"),
    ],
)
def test_a_fault_is_named(model, fault):
    with pytest.raises(GlucofedError, match=f"(?s)The model 'mine' fails the check of .*{fault}"):
        check_model(model)


def test_a_networks_leak_is_found_even_where_its_weights_hide_it():
    class Ignoring(KnotNetwork):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(1, KNOT_COUNT)

        def knots(self, inputs):
            return self.layer(0 * inputs)

    class Leaking(NetworkForecaster):
        name = "leaking"

        def features(self):
            return (next_reading,)

        def build(self):
            return Ignoring()

    with pytest.raises(GlucofedError, match="the feature `next_reading` changes"):
        check_model(Leaking)
