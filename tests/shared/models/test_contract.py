"""What every built-in model must do."""

from dataclasses import replace

import numpy as np
import pytest

from glucofed import forecast, load_model, save_model
from glucofed.config.compose import group_options
from glucofed.contract.check import check_spec
from glucofed.features.split import split_in_time
from glucofed.features.windows import HORIZONS_MIN, all_windows
from glucofed.metrics import Metrics
from glucofed.models.accuracy import scored_rmse
from glucofed.models.base import StatisticsForecaster, UpdateForecaster
from glucofed.models.registry import model_names
from glucofed.personalization.adapt import local_model
from glucofed.protocol.requests.delivery import Deliver
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series
from glucofed_client.policy import Policy
from glucofed_client.training.delivery import receive
from glucofed_simulations.sites import RUN, call_clients, federate, make_sites, reset_sites
from tests.support.models import SLOW_LEARNERS, small, untrained
from tests.support.runs import NO_EXTRAS
from tests.support.simulated_sites import run_config_of


def fit(spec, timeline):
    return local_model(spec.untrained(0), split_in_time(timeline).training_data, seed=0)


def brief(name):
    """For the tests in which it does not matter how much the model has learnt."""
    return small(name).changed(alone_steps=5, tune_steps=2, batch_size=8)


NAMES = [*model_names(), *(f"{name} model.iterated=true" for name in ("saiti_arx", "saiti_svr", "saiti_boosting"))]
# One for each way to federate: by statistics, by updates with and without a head, not at all, and over members.
KINDS = ("arx", "mlp", "sun", "floris_svr", "saiti_linear", "mms", "hybrid_gru")


def all_names(mark):
    """Those that do not stand for a kind have the mark."""
    return [pytest.param(name, marks=() if name in KINDS else mark) for name in NAMES]


@pytest.fixture(scope="module", params=all_names(pytest.mark.slow))
def name(request):
    return request.param


@pytest.fixture(scope="module")
def model(name, timelines):
    return fit(small(name), timelines[0])


@pytest.fixture(scope="module")
def two_sites(timelines, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    run_config = run_config_of("rounds=2", "privacy=secure", "start=random", *NO_EXTRAS)
    return run_config, make_sites([each.last_days(4) for each in timelines[1:3]], None, run_config, folder)


def test_every_model_has_its_yaml_entry():
    assert model_names() == group_options("model")


@pytest.mark.parametrize("name", all_names(pytest.mark.long))
def test_it_runs_between_masked_sites_and_only_what_federates_reaches_the_coordinator(
    name, two_sites, timelines, tmp_path
):
    run_config, sites = two_sites
    reset_sites(sites, [timeline.patient for timeline in timelines])
    federate(run_config.model_copy(update={"model": brief(name)}), sites, call_clients, tmp_path)
    metrics = Metrics.read(tmp_path)
    for start, end in zip(brief(name).untrained(run_config.seed).family(), load_model(tmp_path).family(), strict=True):
        moved = any((end.parameters[key] != array).any() for key, array in start.parameters.items())
        if isinstance(end, UpdateForecaster):
            # The rounds move the weights, and validation may still prefer those of the start.
            choice, curve = metrics.choices[end.name], metrics.learning_curves[end.name]
            assert curve[-1].rmse != pytest.approx(curve[0].rmse, abs=1e-5)
            assert moved == (choice.chosen_round > 0 or choice.has_global_head)
        else:
            assert moved == isinstance(end, StatisticsForecaster)
    policy = Policy.read(sites[0].policy_file).model_copy(update={"adopt": "always"})
    receive(Deliver(run=RUN, model=brief(name), seed=0, synthetic=True), load_model(tmp_path), sites[0], policy)
    personal = load_model(sites[0].personal_model(timelines[1].patient))
    assert (personal.name, personal.variant) == (brief(name).name, "personal")
    assert np.isfinite(forecast(personal, timelines[1]).path.to_numpy()).all()


def test_it_forecasts_the_whole_path_and_has_learnt_something(model, timelines):
    test = split_in_time(timelines[0]).test
    assert model.predict(test).shape == (len(test), len(HORIZONS_MIN))
    if model.parameters:
        share = 0.95 if model.name in (*SLOW_LEARNERS, "khadem_dense") else 0.8  # The latter sees no trend.
        assert scored_rmse(model, test)[0] < share * scored_rmse(untrained("persistence"), test)[0]


def test_it_passes_the_public_check(name):
    check_spec(brief(name))


def test_it_keeps_its_interval_and_its_labels_when_it_is_saved(model, tmp_path):
    save_model(model, tmp_path / "model")
    loaded = load_model(tmp_path / "model")
    np.testing.assert_array_equal(loaded.tails, model.tails)
    assert (loaded.name, loaded.variant, loaded.synthetic) == (model.name, "local", True)


def test_it_works_on_a_15_minute_sensor_with_no_other_channel(name, model, timelines):
    bare = replace(timelines[2], channels={Channel.GLUCOSE: timelines[2].glucose})
    for each in (model, fit(brief(name), bare)):
        result = forecast(each, bare)
        path = result.path
        assert ((path.lower <= path.glucose_mg_dl) & (path.glucose_mg_dl <= path.upper)).all()
        assert abs(path.glucose_mg_dl[0] - result.current_mg_dl) < 25


def test_the_test_part_has_no_say_in_fitting(name, timelines):
    timeline = timelines[0].last_days(4)
    test_s = split_in_time(timeline).test.origin_s[0]
    channels = {
        channel: Series(series.time_s, np.where(series.time_s >= test_s, 2 * series.value, series.value))
        for channel, series in timeline.channels.items()
    }
    model, refitted = (fit(brief(name), each) for each in (timeline, replace(timeline, channels=channels)))
    windows = all_windows(timelines[1]).thinned(200)
    np.testing.assert_array_equal(refitted.predict(windows), model.predict(windows))
    np.testing.assert_array_equal(refitted.tails, model.tails)
