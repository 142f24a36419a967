"""The shared head in closed form: the solver, its sums over patients, and how far a personal model moves."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from glucofed import load_model
from glucofed.features.split import split_in_time
from glucofed.models.accuracy import relative_error
from glucofed.models.networks import head_forecaster
from glucofed.models.networks.head import head_equation_shapes, head_equations, solve_head
from glucofed.personalization.adapt import adapt
from glucofed.privacy.sums import Sum, add_up
from glucofed.utils.arrays import shapes
from glucofed_simulations.studies.core.views import PooledWindows, View
from tests.support.simulated_sites import Sites

FEATURES, KNOTS, RIDGE = 9, 3, 4.0


@pytest.fixture
def problem():
    """Correlated features, and the errors to explain."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(80, FEATURES)) @ (np.eye(FEATURES) + 0.3 * rng.normal(size=(FEATURES, FEATURES)))
    errors = features @ rng.normal(size=(FEATURES, KNOTS)) + rng.normal(size=(80, KNOTS))
    return features, errors


@pytest.fixture(scope="module")
def splits(timelines):
    return [split_in_time(timeline) for timeline in timelines]


@pytest.fixture(scope="module")
def summed(splits):
    return add_up(Sum(load_model().head_statistics(split.training_data.train), 1) for split in splits).arrays


def test_without_signs_it_is_the_ridge_solution(problem):
    features, errors = problem
    equations = head_equations(features, errors)
    change = solve_head(equations, RIDGE, np.zeros(FEATURES), np.ones((FEATURES, 3)))
    assert shapes(equations) == head_equation_shapes(FEATURES, 3)
    for horizon in range(KNOTS):
        expected = np.linalg.solve(features.T @ features + RIDGE * np.eye(FEATURES), features.T @ errors[:, horizon])
        np.testing.assert_allclose(change[:, horizon], expected, atol=1e-9)


def test_with_signs_it_is_the_ridge_solution_within_those_bounds(problem):
    features, errors = problem
    signs = np.array([0, 1, 1, 1, 0, -1, -1, -1, 0.0])
    present = np.outer(signs, [0.2, 0.0, 0.1])
    change = solve_head(head_equations(features, errors), RIDGE, signs, present)
    for horizon in range(KNOTS):
        to_zero = -present[:, horizon]
        expected = lsq_linear(
            np.vstack([features, np.sqrt(RIDGE) * np.eye(FEATURES)]),
            np.append(errors[:, horizon], np.zeros(FEATURES)),
            (np.where(signs > 0, to_zero, -np.inf), np.where(signs < 0, to_zero, np.inf)),
            method="bvls",
        )
        assert 0 < np.count_nonzero(expected.active_mask) < np.count_nonzero(signs)
        np.testing.assert_allclose(change[:, horizon], expected.x, atol=1e-8)


def test_a_direction_in_which_the_gram_matrix_is_negative_counts_as_one_without_data():
    gram, moment = np.diag([4.0, -50.0])[np.triu_indices(2)], np.ones((2, 1))
    change = solve_head({"gram": gram, "moment": moment}, 1.0, np.zeros(2), np.zeros((2, 1)))
    np.testing.assert_allclose(change[:, 0], [1 / 5, 1], atol=1e-6)


def test_a_missing_target_counts_as_no_error(problem):
    features, errors = problem
    errors[:10, 1] = np.nan
    np.testing.assert_allclose(head_equations(features, errors)["moment"][:, 1], features[10:].T @ errors[10:, 1])


def test_statistics_of_no_data_leave_the_forecasts_as_they_are(splits):
    starter, test = load_model(), splits[0].test
    nothing = {name: np.zeros(shape) for name, shape in starter.head_statistics_shapes().items()}
    np.testing.assert_allclose(starter.with_head(nothing, 2000).predict(test), starter.predict(test), atol=0.01)


def test_a_sample_stands_for_all_the_windows_of_a_long_record(splits, monkeypatch):
    starter, train = load_model(), splits[0].training_data.train
    whole = starter.head_statistics(train)["gram"]
    monkeypatch.setattr(head_forecaster, "HEAD_SAMPLE_WINDOWS", len(train) // 2)
    sampled = starter.head_statistics(train)["gram"]
    assert 0 < np.linalg.norm(sampled - whole) < 0.2 * np.linalg.norm(whole)


def test_summed_statistics_give_the_head_of_the_pooled_windows(splits, summed, monkeypatch):
    monkeypatch.setattr(head_forecaster, "HEAD_SAMPLE_WINDOWS", head_forecaster.MAX_HEAD_WINDOWS)
    starter, test = load_model(), splits[0].test
    pooled = starter.head_statistics(PooledWindows.of([split.training_data.train for split in splits]))
    assert shapes(summed) == shapes(pooled) == starter.head_statistics_shapes()
    for name, array in pooled.items():
        np.testing.assert_allclose(summed[name], array, atol=1e-5 * np.abs(array).max())
    federated, central = (starter.with_head(each, 2000) for each in (summed, pooled))
    np.testing.assert_allclose(federated.predict(test), central.predict(test), atol=0.01)
    assert np.mean([relative_error(federated, starter, split.training_data.train) for split in splits]) < 0.99


def test_the_statistics_pass_through_masks(timelines, splits, summed, tmp_path):
    sites, test = Sites(timelines, tmp_path, count=2), splits[0].test
    sites.model = starter = load_model()
    opened = sites.opened(sites.all)
    assert opened.patients == 4
    masked, plain = (starter.with_head(each, 2000).predict(test) for each in (opened.arrays, summed))
    np.testing.assert_allclose(masked, plain, atol=0.01)


def test_with_one_day_of_data_a_personal_model_stays_near_the_global_one_and_does_no_harm(splits):
    def moved_mg_dl(model, test):
        return np.abs(model.predict(test) - starter.predict(test)).mean()

    starter, errors = load_model(), []
    for split in splits:
        parts = (View(days=1).of(split).training_data, split.training_data)
        after_a_day, after_all = (starter.adapt(data, 0, ()) for data in parts)
        assert 0 < moved_mg_dl(after_a_day, split.test) < 0.5 * moved_mg_dl(after_all, split.test)
        errors.append(relative_error(adapt(starter, parts[0], seed=0).model, starter, split.test))
    assert np.mean(errors) < 1.003 and max(errors) < 1.02
