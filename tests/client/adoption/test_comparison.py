import numpy as np
import pytest

from glucofed import load_model
from glucofed.features.split import split_in_time
from glucofed.personalization.adapt import local_model
from glucofed_client.adoption.comparison import (
    ModelComparison,
    RecentScore,
    Trial,
    for_each_patient,
    for_new_patients,
    run_trial,
    unseen_windows,
)
from glucofed_client.adoption.gains import PairedGain
from tests.support.models import untrained
from tests.support.records import with_intakes_swapped


def score(error=30, coverage=90, lows=30, low_rmse=25):
    by_horizon = dict.fromkeys((30, 60, 120, 180), error)
    return RecentScore(
        error_mg_dl=error, rmse_mg_dl=by_horizon, coverage_percent=coverage, low_points=lows, low_rmse_mg_dl=low_rmse
    )


@pytest.mark.parametrize(
    ("candidate", "verdict"),
    [
        (score(29.9), "better"),
        (score(30), "error"),
        (score(25, coverage=86), "better"),
        (score(25, coverage=84), "coverage"),
        (score(25, coverage=97), "coverage"),
        (score(25, low_rmse=29), "better"),
        (score(25, low_rmse=31), "lows"),
        (score(25, lows=3, low_rmse=60), "better"),
    ],
)
def test_a_candidate_needs_a_lower_error_and_no_clear_loss(candidate, verdict):
    probability = float(candidate.error_mg_dl < 30)
    assert (
        ModelComparison(days=2, candidate=candidate, incumbent=score(), gain_probability=probability).verdict == verdict
    )


@pytest.mark.parametrize(
    ("error", "probability", "verdict"),
    [(29, 0.69, "chance"), (29, 0.7, "better"), (31, 0.7, "better"), (29.9, None, "better"), (30, None, "error")],
)
def test_a_gain_must_be_probable_and_a_stored_verdict_without_a_probability_stands(error, probability, verdict):
    assert (
        ModelComparison(days=2, candidate=score(error), incumbent=score(), gain_probability=probability).verdict
        == verdict
    )


def test_for_new_patients_errors_are_averaged_and_lows_are_pooled():
    pair = (score(20, 80, lows=0, low_rmse=None), score(40, 90, lows=5, low_rmse=12))
    found = for_new_patients([Trial(2, candidate, score(), PairedGain(0, 1)) for candidate in pair])
    assert (found.days, found.candidate.coverage_percent, found.candidate.low_rmse_mg_dl) == (4, 85, 12)
    assert found.candidate.error_mg_dl == pytest.approx(30)
    assert (for_new_patients([]), for_each_patient([])) == (None, [])


def test_no_window_lies_in_what_the_model_in_use_has_learnt_from(timelines):
    test = split_in_time(timelines[0]).test
    assert len(unseen_windows(test, None)) == len(test)
    assert unseen_windows(test, int(test.origin_s[99])).origin_s[0] == test.origin_s[100]
    assert unseen_windows(test, int(test.origin_s[-5])) is None


def test_a_model_without_intervals_covers_nothing_and_one_without_numbers_has_no_score(timelines):
    test = split_in_time(timelines[0]).test
    trial = run_trial(untrained("persistence"), load_model(), test)
    assert trial.candidate.coverage_percent == 0 and trial.incumbent.coverage_percent > 70
    ratio = trial.incumbent.error_mg_dl / trial.candidate.error_mg_dl
    assert trial.gain.percent == pytest.approx(100 * np.log(ratio), abs=1e-3)
    broken = untrained("arx").with_parameters({"coefficients": np.full((36, 60), np.nan)})
    assert run_trial(load_model(), broken, test).gain.percent == 0
    assert run_trial(broken, load_model(), test) is None


def test_a_model_whose_forecast_rises_with_insulin_is_refused_for_every_patient_however_accurate(timelines):
    split = split_in_time(with_intakes_swapped(timelines[0]))
    free, bound = (
        local_model(untrained("arx", f"model.monotone={flag}"), split.training_data, 0) for flag in (False, True)
    )
    incumbent = local_model(untrained("persistence"), split.training_data, 0)
    wrong, right = (run_trial(model, incumbent, split.test) for model in (free, bound))
    assert wrong.candidate.error_mg_dl < wrong.incumbent.error_mg_dl and not right.rises_with_insulin
    verdicts = [
        comparison.verdict for comparison in (*for_each_patient([wrong, right]), for_new_patients([wrong, right]))
    ]
    assert verdicts == ["insulin"] * 3
