from dataclasses import astuple

import numpy as np
import pytest

from glucofed.features.split import split_in_time
from glucofed.features.windows import SCORED_COLUMNS
from glucofed_client.adoption.comparison import MIN_GAIN_PROBABILITY
from glucofed_client.adoption.gains import PairedGain, gain_probabilities, paired_gain


def passing(*gains):
    """For each patient, and last for a new one."""
    known, new = gain_probabilities([PairedGain(*gain) for gain in gains])
    return [probability >= MIN_GAIN_PROBABILITY for probability in (*known, new)]


def test_one_patient_is_judged_by_their_own_standard_error():
    assert gain_probabilities([PairedGain(2.5, 2)])[0] == [pytest.approx(0.8413, abs=1e-4)]
    assert passing((1.3, 2)) == [False, False] and passing((1.3, 0.5)) == [True, True]


def test_lucky_patients_do_not_get_a_model_that_is_worse_for_the_rest():
    lucky = [(2.5, 3)] * 3
    assert all(passing(*lucky)) and not any(passing(*lucky, *[(-5.5, 3)] * 13))


def test_an_unlucky_patient_gets_a_model_that_is_better_for_the_rest():
    assert all(passing((-1, 3), *[(5, 3)] * 4))


def test_patients_together_can_show_what_none_shows_alone():
    assert not any(passing((1.5, 2))) and all(passing(*[(1.5, 2)] * 2))


@pytest.mark.parametrize("others", [1, 4, 1000])
def test_a_patient_who_clearly_differs_is_not_outvoted(others):
    assert passing((8, 1), *[(-4, 1)] * others) == [True, *[False] * (others + 1)]
    assert passing((-8, 1), *[(4, 1)] * others)[:-1] == [False, *[True] * others]


@pytest.mark.parametrize("patients", [1, 2, 5, 1000])
def test_no_number_of_patients_makes_a_tiny_gain_pass(patients):
    assert not any(passing(*[(0.4, 0.05)] * patients))


def test_a_gain_from_one_stretch_is_less_certain_than_the_same_gain_throughout(timelines):
    windows = split_in_time(timelines[0]).test
    actual = np.nan_to_num(windows.actual_mg_dl[:, SCORED_COLUMNS])
    steady = paired_gain(actual + 19, actual + 20, windows)
    sudden = paired_gain(actual + 20 * (np.arange(len(windows)) >= len(windows) // 10)[:, None], actual + 20, windows)
    assert steady.percent == pytest.approx(5.13, abs=0.01) and sudden.percent == pytest.approx(5.3, abs=0.3)
    assert sudden.standard_error_percent > 2 * steady.standard_error_percent


def test_an_hour_says_little_and_models_without_any_error_are_equal(timelines):
    hour = split_in_time(timelines[0]).test.select(slice(12))
    actual = np.nan_to_num(hour.actual_mg_dl[:, SCORED_COLUMNS])
    assert paired_gain(actual, actual, hour) == PairedGain(0, 5)
    assert not any(passing(astuple(paired_gain(actual + 19.5, actual + 20, hour))))
