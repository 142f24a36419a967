"""Intervals and risks, on readings whose true spread is known."""

from dataclasses import replace

import numpy as np
import pytest

from glucofed.evaluation.risks import reliabilities, risk_totals
from glucofed.features.split import split_in_time
from glucofed.features.windows import SCORED_COLUMNS, all_windows
from glucofed.models.base import USUAL_SPREAD_MG_DL
from glucofed.models.calibration import calibrated, error_histogram
from glucofed.models.prediction import predict
from glucofed.personalization.adapt import local_model
from tests.support.models import untrained
from tests.support.records import readings

STEPS_PER_DAY = 288


def noise(sd_by_day):
    sd = np.repeat(sd_by_day, STEPS_PER_DAY)
    return readings(5 * np.arange(len(sd)), 200 + sd * np.random.default_rng(0).normal(size=len(sd)))


def coverage(prediction):
    actual = prediction.windows.actual_mg_dl
    inside = (prediction.lower_mg_dl <= actual) & (actual <= prediction.upper_mg_dl)
    return (inside.sum(axis=0) / np.isfinite(actual).sum(axis=0))[SCORED_COLUMNS]


def test_calibration_finds_the_true_quantiles():
    model = untrained("persistence")
    model = calibrated(model, error_histogram(model, all_windows(noise([20] * 60))))
    expected_mg_dl = 1.645 * 20 * np.sqrt(2)
    reach_mg_dl = (model.tails * USUAL_SPREAD_MG_DL[:, None])[SCORED_COLUMNS]
    np.testing.assert_allclose(reach_mg_dl, [[-expected_mg_dl, expected_mg_dl]] * 4, rtol=0.07)


@pytest.mark.parametrize(("later_sd", "least", "most"), [(20, 0.88, 0.93), (30, 0.83, 0.92), (14, 0.88, 0.95)])
def test_an_interval_follows_a_change_in_the_errors(later_sd, least, most):
    """Unchanged, it would hold 73% of the larger errors and 98% of the smaller."""
    split = split_in_time(noise([20] * 80 + [later_sd] * 20))
    shares = coverage(predict(local_model(untrained("persistence"), split.training_data, seed=0), split.test))
    assert least < shares.min() and shares.max() < most


def test_the_mlp_is_surer_in_calm_days_than_in_wild_ones():
    timeline = noise([4, 4, 25, 25] * 8)
    model = local_model(untrained("mlp", "model.alone_steps=150"), split_in_time(timeline).training_data, seed=0)
    windows = split_in_time(timeline).test
    interval, day = model.predict_interval(windows), windows.origin_s // 86_400 % 4
    width_mg_dl = (interval.below_mg_dl + interval.above_mg_dl)[:, SCORED_COLUMNS[0]]
    assert width_mg_dl[day == 3].mean() > 2 * width_mg_dl[day == 1].mean()


def test_risk_rises_towards_each_limit_and_with_time():
    model = replace(untrained("persistence"), tails=np.tile([-1.0, 1.0], (36, 1)))
    prediction = predict(model, all_windows(readings(5 * np.arange(200), np.linspace(30, 250, 200))))
    assert (np.diff(prediction.low_risk, axis=0) < 0).all() and (np.diff(prediction.high_risk, axis=0) > 0).all()
    assert (prediction.low_risk[:, 1] >= prediction.low_risk[:, 0]).all()
    assert prediction.low_risk[0, 0] > 0.8 > 0.01 > prediction.low_risk[-1, 0]


def test_a_model_that_was_never_calibrated_states_no_interval_and_no_risk():
    prediction = predict(untrained("persistence"), all_windows(noise([20])))
    assert np.isnan(prediction.lower_mg_dl).all() and np.isnan(prediction.low_risk).all()


def test_a_risk_is_held_against_what_followed_where_that_was_recorded():
    values = np.full(60, 100.0)
    values[40] = 60
    windows = all_windows(readings(5 * np.arange(60), values))
    risks = np.full((len(windows), 2), 0.25)
    prediction = replace(predict(untrained("persistence"), windows), low_risk=risks, high_risk=risks)
    found = [(each.event, each.within_min, *each.bands) for each in reliabilities(risk_totals(prediction))]
    assert [(event, within, band.forecasts, band.stated, band.observed) for event, within, band in found] == [
        ("low", 30, 30, 0.25, 6 / 30),
        ("low", 60, 24, 0.25, 12 / 24),
        ("high", 30, 30, 0.25, 0),
        ("high", 60, 24, 0.25, 0),
    ]
