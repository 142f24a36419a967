"""The membership inference test."""

import numpy as np
import pytest
from scipy import stats

from glucofed.evaluation.membership import greatest_auc, membership_auc


def test_the_auc_counts_pairs_and_halves_ties():
    assert membership_auc(np.array([1.0, 3, 2, 3, 4]), np.array([True, True, False, False, False])) == 4.5 / 6


def test_the_bound_is_the_auc_of_the_best_test_of_a_shifted_normal():
    losses = stats.norm.ppf(np.linspace(0, 1, 2002)[1:-1], scale=0.8)
    auc = membership_auc(np.concatenate([losses, losses + 1]), np.arange(4000) < 2000)
    assert greatest_auc(0.8) == pytest.approx(auc, abs=0.001)
