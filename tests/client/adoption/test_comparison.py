import numpy as np
import pytest

from glucofed import load_model
from glucofed.features.split import split_in_time
from glucofed_client.adoption.comparison import Comparison, RecentScore, across_patients, recent_score, unseen_windows
from tests.support.models import untrained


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
    assert Comparison(days=2, candidate=candidate, incumbent=score()).verdict == verdict


def test_across_patients_errors_are_averaged_and_lows_are_pooled():
    pair = (score(20, 80, lows=0, low_rmse=None), score(40, 90, lows=5, low_rmse=12))
    found = across_patients([Comparison(days=2, candidate=each, incumbent=score()) for each in pair])
    assert (found.days, found.candidate.coverage_percent, found.candidate.low_rmse_mg_dl) == (4, 85, 12)
    assert found.candidate.error_mg_dl == pytest.approx(30) and across_patients([]) is None


def test_no_window_lies_in_what_the_model_in_use_has_learnt_from(timelines):
    test = split_in_time(timelines[0]).test
    assert len(unseen_windows(test, None)) == len(test)
    assert unseen_windows(test, int(test.origin_s[99])).origin_s[0] == test.origin_s[100]
    assert unseen_windows(test, int(test.origin_s[-5])) is None


def test_a_model_without_intervals_covers_nothing_and_one_without_numbers_has_no_score(timelines):
    test = split_in_time(timelines[0]).test
    assert recent_score(untrained("persistence"), test).coverage_percent == 0
    assert recent_score(load_model(), test).coverage_percent > 70
    assert recent_score(untrained("arx").with_parameters({"coefficients": np.full((36, 60), np.nan)}), test) is None
