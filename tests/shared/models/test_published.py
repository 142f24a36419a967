"""The papers' models against their own figures, and against scikit-learn."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import RandomForestRegressor
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor

from glucofed import GlucofedError, load_model
from glucofed.features.decomposition import decompose, filtered_history, long_history
from glucofed.features.insulin import on_board_u, peripheral_share, share_on_board
from glucofed.features.split import TrainingData, split_in_time
from glucofed.features.windows import HORIZONS_MIN, all_windows
from glucofed.models.accuracy import relative_error, scored_rmse
from glucofed.models.classical import support_vectors
from glucofed.models.classical.regression import normal_equations, partial_least_squares
from glucofed.models.ensembles.stacking import at_knots
from glucofed.models.horizons import TYPICAL_CHANGE_MG_DL
from glucofed.models.published.saiti import swarm
from glucofed.models.published.saiti.base import last_hour
from glucofed.models.published.saiti.meta import CELLS
from glucofed.models.registry import model_type
from glucofed.personalization.adapt import fitted_alone
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series
from glucofed_simulations.studies.core.suite import summed
from glucofed_simulations.studies.core.views import PooledWindows
from tests.support.commands import glucofed_cli
from tests.support.models import small, untrained
from tests.support.records import readings, with_channel
from tests.support.runs import simulate_in_process

KERAS_COUNTS = {
    "mirshekarian": 206,
    "meijner": 154,
    "gulesir": 181,
    "sun": 1053,
    "idriss": 13_491,
    "aiello": 101_249,
    "zhu": 5377,
    "mayo": 22_366,
    "munoz": 2075,
}


@pytest.fixture(scope="module")
def data(timelines):
    return split_in_time(timelines[0]).training_data


def keras_count(name):
    """With one output, one bias for each gate where torch has two, and the running statistics of batch norm."""
    state = model_type(name).architecture(1).state_dict()
    return sum(tensor.numel() for key, tensor in state.items() if "bias_hh" not in key)


@pytest.mark.parametrize(("name", "count"), KERAS_COUNTS.items())
def test_a_network_has_its_published_number_of_parameters(name, count):
    assert keras_count(name) == count


def test_khadems_system_has_its_published_number_of_parameters():
    """Each base learner stands twice, for 30 and for 60 minutes. The paper counts no intercepts for PLS."""
    system = untrained("khadem")
    pls = system.members[2].parameters["coefficients"].shape[1] - 1
    stack = system.parameters["table"].shape[1] - 1
    assert 2 * (keras_count("khadem_lstm") + keras_count("khadem_dense") + pls) + stack == 369_810


def test_tenas_networks_stay_within_the_sensors_range(data):
    model = untrained("mirshekarian")
    for bias, bound in ((-99, 40), (99, 400)):
        wild = model.with_parameters(model.parameters | {"head.bias": np.full(12, bias, np.float32)})
        np.testing.assert_allclose(wild.predict(data.validation)[:, 5], bound, atol=1e-3)


def test_meijners_spread_is_learnt_and_differs_between_moments(data):
    spread = fitted_alone(small("meijner").untrained(0), data, 0).predict_interval(data.validation).above_mg_dl
    assert spread[:, 5].mean() < spread[:, 23].mean() and spread[:, 5].max() > 1.2 * spread[:, 5].min()


def test_top_k_is_the_mean_of_the_best_ranked(data):
    model = fitted_alone(small("top_k").changed(k=2).untrained(0), data, 0)
    model = replace(model, members=(*model.members[:2], untrained("persistence"), untrained("arx").fit(data, 0))).fit(
        data, 0
    )
    table = model.parameters["table"]
    assert table[2] == 0 and table[3] == 0.5
    chosen = [member.predict(data.validation) for member, weight in zip(model.members, table, strict=True) if weight]
    np.testing.assert_allclose(model.predict(data.validation), np.mean(chosen, axis=0))


def test_training_by_epochs_keeps_the_best_one(data):
    wild = untrained("floris_ffnn", "epochs=5", "patience=2", "model.learning_rate=1")
    sane = untrained("floris_ffnn", "epochs=5", "patience=2")
    assert relative_error(wild.fit(data, 0), wild, data.validation) <= 1
    assert relative_error(sane.fit(data, 0), sane, data.validation) < 0.8


def test_the_insulin_curve_has_the_reference_values():
    ages_min = np.array([0, 60, 120, 180, 999]) - 10
    np.testing.assert_allclose(share_on_board(ages_min, 360, 75), [1, 0.8338, 0.5006, 0.2406, 0], atol=1e-4)


def test_insulin_on_board_runs_on_from_the_doses_given_and_knows_no_later_one():
    timeline = with_channel(
        readings(range(0, 400, 5)), Channel.BOLUS, Series(np.array([8850, 12_060]), np.array([4.0, 9]))
    )
    on_board = on_board_u(timeline, np.array([12_000]), np.array([-60, 0, 60]))
    np.testing.assert_allclose(on_board[0], [0, *(4 * share_on_board(np.array([52.5, 112.5])))])


def test_partial_least_squares_from_sums_is_scikit_learns():
    rng = np.random.default_rng(0)
    inputs = rng.normal(3, 1, (200, 8)) @ rng.normal(size=(8, 8))
    target = inputs @ rng.normal(size=8) + rng.normal(size=200)
    with_constant = np.column_stack([np.ones(200), inputs])
    equations = normal_equations(with_constant, target[:, None])
    ours = with_constant @ partial_least_squares(equations["gram"][0], equations["moment"][0], 3)
    np.testing.assert_allclose(ours, PLSRegression(3, scale=False).fit(inputs, target).predict(inputs), atol=1e-6)


def test_a_stored_svr_forecasts_as_scikit_learns_does(data):
    settings, train = untrained("floris_svr").settings, data.train.thinned(300)
    inputs, change, others = (
        train.feature(settings.widths),
        train.actual_change_mg_dl(),
        data.validation.feature(settings.widths),
    )
    ours = support_vectors.run(settings, support_vectors.fit(settings, inputs, change, HORIZONS_MIN == 30), others)
    known, scale = np.isfinite(change[:, 5]), TYPICAL_CHANGE_MG_DL[5]
    theirs = SVR(C=settings.c, epsilon=settings.epsilon, gamma=settings.gamma).fit(
        inputs[known], change[known, 5] / scale
    )
    np.testing.assert_allclose(ours[:, 5], scale * theirs.predict(others), atol=1.0)


def test_a_stored_forest_forecasts_as_scikit_learns_does_and_survives_any_numbers(data):
    model = untrained("biswas_forest", "model.trees=3", "max_windows=5000").fit(data, 7)
    targets = at_knots(data.train.actual_change_mg_dl())
    whole = np.isfinite(targets).all(axis=1)
    options = {"max_leaf_nodes": 64, "min_samples_leaf": 25, "max_features": 0.3, "bootstrap": False, "random_state": 7}
    theirs = RandomForestRegressor(3, max_depth=16, **options).fit(
        data.train.feature(filtered_history)[whole], targets[whole]
    )
    expected = theirs.predict(data.validation.feature(filtered_history))
    np.testing.assert_allclose(at_knots(model.predict_change(data.validation)), expected, atol=1e-4)
    damaged = model.with_parameters({name: array + 1e6 for name, array in model.parameters.items()})
    assert np.isfinite(damaged.predict(data.validation)).all()


def test_no_step_of_the_trend_or_the_season_depends_on_a_later_one(data):
    history = data.train.feature(long_history)[-5:]
    altered = history + 50 * (np.arange(180) >= 100)
    one, other = decompose(history), decompose(altered)
    np.testing.assert_allclose(one.trend + one.seasonal, one.filtered, atol=1e-3)
    for name in ("filtered", "trend", "seasonal"):
        np.testing.assert_allclose(getattr(one, name)[:, :100], getattr(other, name)[:, :100], atol=1e-3)
    step = decompose(np.where(np.arange(180) < 105, 100.0, 200.0)[None]).dispersion[0]
    assert 100 <= step.argmax() < 115 and step[:100].max() < 1e-3


def test_the_swarm_finds_a_minimum_among_lesser_ones():
    def cost(point):
        return float(np.sum((point - 2) ** 2 - 3 * np.cos(4 * (point - 2))))

    np.testing.assert_allclose(swarm.minimise(cost, np.zeros(2), (-5, 5), 20, 60, seed=0), 2, atol=0.02)


def test_compartments_adapted_to_a_patient_forecast_better_than_the_usual_ones():
    rng, minutes = np.random.default_rng(0), 5 * np.arange(6000)
    dosed = rng.random(len(minutes)) < 0.02
    action = np.convolve(dosed, peripheral_share(minutes[:84] + 2.5, 20, 45))[: len(minutes)]
    glucose = [250.0]
    for each in action[:-1]:
        glucose.append(glucose[-1] + 0.03 * (250 - glucose[-1]) - 12 * each + rng.normal(0, 0.1))
    timeline = with_channel(
        readings(minutes, glucose), Channel.BOLUS, Series(60 * minutes[dosed], np.full(dosed.sum(), 3.0))
    )
    data = split_in_time(timeline).training_data
    adapted, usual = (untrained("saiti_arx", f"model.particles={count}").fit(data, 0) for count in (12, 1))
    assert scored_rmse(adapted, data.validation)[1] < 0.95 * scored_rmse(usual, data.validation)[1]


def test_validation_chooses_the_order_that_the_data_needs():
    rng, steps = np.random.default_rng(0), [0.0] * 8
    for _ in range(4000):
        steps.append(-0.8 * steps[-8] + rng.normal(0, 2))
    data = split_in_time(readings(5 * np.arange(len(steps)), 300 + np.cumsum(steps))).training_data
    assert untrained("saiti_arx", "model.orders=[3,9]", "model.iterated=true").fit(data, 0).parameters["order"] == 9


def test_an_iterated_meta_model_feeds_its_own_forecast_back(data):
    meta = fitted_alone(small("saiti_linear model.iterated=true").untrained(0), data, 0)
    windows, hour = data.validation, last_hour(data.validation)
    path = meta.predict(windows)
    later_hour = np.hstack([hour[:, 3:], path[:, :3]])
    members = np.column_stack([member.stepper(windows)(later_hour, 3)[:, 2] for member in meta.members])
    np.testing.assert_allclose(path[:, 5], path[:, 2] + members @ meta.parameters["table"][0], atol=0.01)
    with pytest.raises(GlucofedError, match="only iterated"):
        untrained("saiti_linear", "model.iterated=true", "model.members.saiti_svr.iterated=false")


def test_a_tree_on_the_histogram_is_the_tree_on_its_rows():
    rng = np.random.default_rng(0)
    cells = rng.integers(len(CELLS), size=3000)
    errors = np.sin(CELLS[cells, 1]) + CELLS[cells, 0] / 5 + rng.normal(0, 0.3, len(cells))
    counts = np.bincount(cells, minlength=len(CELLS)).astype(float)
    ours = untrained("saiti_bagging").tree(np.bincount(cells, errors, len(CELLS)) / counts.clip(min=1), counts)
    theirs = DecisionTreeRegressor(max_leaf_nodes=16, min_samples_leaf=50).fit(CELLS[cells], errors)
    np.testing.assert_allclose(ours, theirs.predict(CELLS), atol=1e-6)


@pytest.mark.parametrize("name", ["saiti_linear", "saiti_bagging", "saiti_boosting"])
def test_a_central_meta_model_from_sums_is_that_of_the_pooled_rows(name, timelines):
    patients = [split_in_time(timeline).training_data for timeline in timelines[:2]]
    meta = fitted_alone(small(name).untrained(0), patients[0], 0)
    central = meta.solve(summed(meta.statistics(each, meta.members) for each in patients))
    pooled = meta.fit(TrainingData(None, PooledWindows.of([each.validation for each in patients])), 0)
    np.testing.assert_allclose(central.parameters["personal_table"], pooled.parameters["table"], atol=1e-4)
    assert np.abs(central.parameters["table"] - meta.parameters["table"]).max() > 0.01
    own = replace(central, settings=central.settings.model_copy(update={"form": "patient"}))
    for model, expected in ((central, central), (own, meta)):
        table = model.adapt(patients[0], 0, meta.members).parameters["table"]
        np.testing.assert_array_equal(table, expected.parameters["personal_table"])


@pytest.mark.usefixtures("seeded_noise", "undrawn_charts")
@pytest.mark.slow
def test_with_noise_a_meta_model_sends_no_statistics_and_each_patient_fits_their_own(cohort_folder, tmp_path):
    metrics = simulate_in_process(
        f"data={cohort_folder}", f"out={tmp_path}", "model=saiti_linear", "privacy=dp", "max_windows=200"
    )
    assert not load_model(tmp_path).parameters["solved"] and metrics.privacy.epsilon == pytest.approx(8, abs=0.01)
    assert metrics.score("saiti_linear", "personal", 30).rmse < 0.7 * metrics.score("persistence", "local", 30).rmse


@pytest.mark.slow
def test_a_model_that_does_not_federate_says_so(cohort_folder, timelines, tmp_path):
    simulate_in_process(f"data={cohort_folder}", f"out={tmp_path}", "model=floris_svr", "max_windows=200")
    assert "floris_svr does not federate" in (tmp_path / "report.html").read_text()
    assert not load_model(tmp_path).predict_change(all_windows(timelines[0])).any()
    assert (
        "has learnt nothing" in glucofed_cli("forecast", cohort_folder / "synthetic-01.csv", "--model", tmp_path).stderr
    )
