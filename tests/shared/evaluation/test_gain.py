"""The gain over staying out, and its interval, from sums over patients."""

import numpy as np
import pytest
from scipy import stats

from glucofed.evaluation.gain import gain_totals, gains
from glucofed.privacy.sums import Sum, add_up


def gains_of(alone, personal):
    total = add_up(Sum(gain_totals(*pair, False), 1) for pair in zip(alone, personal, strict=True))
    return gains(total.arrays, total.patients)


@pytest.mark.parametrize("patients", [2, 6, 40])
def test_the_interval_is_that_of_students_paired_test(patients):
    rng = np.random.default_rng(0)
    alone = rng.uniform(10, 50, (patients, 4))
    personal = alone - rng.normal(0.3, 0.5, alone.shape)
    found, expected = gains_of(alone, personal), stats.ttest_rel(alone, personal).confidence_interval(0.95)
    np.testing.assert_allclose([(gain.lower, gain.upper) for gain in found], np.transpose(expected))
    np.testing.assert_allclose([gain.gain_mg_dl for gain in found], (alone - personal).mean(axis=0))
    assert [gain.patients_gaining for gain in found] == (personal < alone).sum(axis=0).tolist()


def test_one_patient_gives_a_gain_without_an_interval():
    gain = gains_of(np.full((1, 4), 20.0), np.full((1, 4), 21.5))[0]
    assert (gain.gain_mg_dl, gain.lower, gain.upper, gain.patients_gaining) == (-1.5, None, None, 0)


@pytest.mark.parametrize(("each_mg_dl", "gaining"), [(0, 0), (0.1, 7), (0.3, 7)])
def test_equal_gains_give_an_interval_of_no_width(each_mg_dl, gaining):
    gain = gains_of(np.full((7, 4), each_mg_dl), np.zeros((7, 4)))[0]
    assert (gain.lower, gain.upper) == pytest.approx((each_mg_dl,) * 2, abs=1e-6) and gain.patients_gaining == gaining
