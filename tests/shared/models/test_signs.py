"""With `arx` or the shared head, a bolus never raises a forecast and carbs never lower one, whatever the weights."""

from dataclasses import replace

import numpy as np
import pytest
from torch import nn

from glucofed import check_model, load_model, personalize, register_model, write_plain_table
from glucofed.config.compose import group_options
from glucofed.evaluation.dose_response import with_added
from glucofed.features.inputs import INPUT_COUNT, INPUT_SIGNS, inputs
from glucofed.features.split import split_in_time
from glucofed.features.windows import Windows, all_windows
from glucofed.models import EncoderForecaster
from glucofed.models.starters import fitting_weights
from glucofed.personalization.adapt import local_model
from glucofed.personalization.refresh import refreshed
from glucofed.records.channels import Channel
from tests.support.models import untrained
from tests.support.records import with_intakes_swapped
from tests.support.runs import SMALL_MLP

ADDITIONS = [(Channel.BOLUS, 0.5, -1), (Channel.BOLUS, 25, -1), (Channel.CARBS, 5, 1), (Channel.CARBS, 150, 1)]
ROUNDING_MG_DL = 0.001


@pytest.fixture(scope="module")
def misleading(timelines):
    return [with_intakes_swapped(timeline) for timeline in timelines[:3]]


def responses_mg_dl(model, timeline):
    """For each addition, how far every point of the path moves the right way. The additions are of all ages."""
    windows = all_windows(timeline).thinned(150)
    added_s, before = windows.origin_s[::9], model.predict(windows)
    return np.array(
        [
            sign * (model.predict(Windows(with_added(timeline, channel, added_s, amount), windows.origin_s)) - before)
            for channel, amount, sign in ADDITIONS
        ]
    )


def keeps_signs(model, timeline):
    return responses_mg_dl(model, timeline).min() > -ROUNDING_MG_DL


def starter_of(name):
    return fitting_weights(untrained(name))[name]


@pytest.mark.parametrize(
    ("name", "patient"), [("mlp", 0), ("mlp", 2), ("mlp", 3), ("lstm", 1), ("seq2seq", 2), ("arx", 3)]
)
def test_a_starter_responds_and_only_the_right_way(timelines, name, patient):
    responses = responses_mg_dl(starter_of(name), timelines[patient])
    assert responses.min() > -ROUNDING_MG_DL and (responses[[1, 3]].max(axis=(1, 2)) > 1).all()


@pytest.mark.parametrize(("channel", "sign"), [(Channel.BOLUS, -1), (Channel.CARBS, 1)])
def test_an_intake_raises_the_inputs_of_its_sign_and_moves_no_other(timelines, channel, sign):
    bare = replace(timelines[0], channels={Channel.GLUCOSE: timelines[0].glucose})
    origin_s = all_windows(bare).origin_s[:300]
    change = inputs(with_added(bare, channel, origin_s[[10]], 5), origin_s) - inputs(bare, origin_s)
    assert change.min() == 0
    np.testing.assert_array_equal(change.any(axis=0), sign == INPUT_SIGNS)


@pytest.mark.parametrize("monotone", [True, False])
@pytest.mark.parametrize("name", ["mlp", "gru", "tcn", "arx"])
def test_training_on_misleading_logs_breaks_the_signs_only_without_the_bounds(misleading, name, monotone):
    blank = untrained(name, f"model.monotone={monotone}", "alone_steps=30")
    model = local_model(blank, split_in_time(misleading[0]).training_data, seed=0)
    assert keeps_signs(model, misleading[0]) == monotone


def test_weights_of_any_value_keep_the_signs(timelines):
    rng, starter = np.random.default_rng(0), load_model()
    noised = {
        name: (each + rng.normal(0, 0.02, each.shape)).astype(each.dtype) for name, each in starter.parameters.items()
    }
    assert keeps_signs(starter.with_parameters(noised), timelines[0])
    assert not keeps_signs(replace(starter, parameters=noised), timelines[0])


@pytest.mark.parametrize("model", ["mlp", "seq2seq"])
def test_heads_and_personal_models_keep_the_signs_on_misleading_logs(misleading, model):
    starter, timeline = starter_of(model), misleading[0]
    train = split_in_time(timeline).training_data.train
    models = {
        "global head": starter.with_head(starter.head_statistics(train), 125),
        "personal head": starter.with_personal_head(train),
        "personal": personalize(starter, timeline),
        "refreshed": refreshed(starter, timeline, int(timeline.glucose.time_s[-1])),
    }
    for name, model in models.items():
        assert not np.array_equal(model.parameters["linear"], starter.parameters["linear"]), name
        assert keeps_signs(model, timeline), name


@pytest.mark.parametrize("setting", [*(f"strategy={name}" for name in group_options("strategy")), "privacy=dp"])
@pytest.mark.usefixtures("seeded_noise")
@pytest.mark.slow
def test_a_runs_models_keep_the_signs_after_every_kind_of_server_step(simulate, misleading, tmp_path, setting):
    write_plain_table(misleading, data := tmp_path / "all.csv")
    _, out = simulate(*SMALL_MLP, setting, data=data)
    for folder in (out, out / "patients" / misleading[0].patient):
        model = load_model(folder)
        # FedPer leaves the global model's linear path as it started.
        assert model.parameters["linear"].any() or (setting, folder) == ("strategy=fedper", out)
        assert keeps_signs(model, misleading[0])


@pytest.mark.slow
@pytest.mark.usefixtures("registrations", "seeded_noise")
def test_an_encoder_of_ones_own_gets_the_signs_the_heads_the_refresh_and_the_private_mode(
    simulate, misleading, tmp_path
):
    @register_model
    class Gated(EncoderForecaster):
        name = "gated"

        def encoder(self):
            return nn.Sequential(nn.Linear(INPUT_COUNT, 32), nn.GLU())

    check_model(Gated)
    write_plain_table(misleading[:2], public := tmp_path / "public.csv")
    metrics, out = simulate("model=gated", data=public)
    model, timeline = load_model(out), misleading[2]
    daily = refreshed(model, timeline, int(timeline.glucose.time_s[-1]))
    assert metrics.choices["gated"].has_global_head and (daily.parameters["last"] != model.parameters["last"]).any()
    assert np.ptp(model.predict_interval(all_windows(timeline)).above_mg_dl[:, 11]) > 0

    write_plain_table([timeline], private := tmp_path / "private.csv")
    metrics, noised = simulate("model=gated", "privacy=dp", f"start={out}", data=private)
    assert not metrics.choices["gated"].rounds_trained
    assert all(keeps_signs(kept, timeline) for kept in (model, daily, load_model(noised)))
