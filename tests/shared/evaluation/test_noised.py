"""The scores and the gain that a coordinator reads from noised sums, against the truth behind them."""

import numpy as np
import pytest

from glucofed.evaluation.noised import (
    GAIN_CLIP_MG_DL,
    HEADLINE,
    clip_widening,
    fewest_patients,
    noised_gain,
    noised_scores,
    rmse_table,
    score_bounds,
    score_terms,
    usual_rmse,
)
from glucofed.evaluation.scores import OWN_ARX, PERSISTENCE, STAYING_OUT
from glucofed.models.bound import Estimate
from glucofed.privacy.noise import l2_norm

SCORED = [PERSISTENCE, OWN_ARX, STAYING_OUT, ("mlp", "global"), ("mlp", "personal")]
BOUNDS, USUAL = score_bounds(SCORED, 1), usual_rmse(SCORED)
# The noise of the evaluation and of the count, at epsilon 8 with three sites that do not pin each other.
SD, COUNT_SD = 1.81, 4.25
# Each has a mean of 0 and a standard deviation of 1.
SPREADS = {
    "normal": lambda rng, size: rng.normal(size=size),
    "heavy tails": lambda rng, size: rng.standard_t(3, size) / 3**0.5,
    "skewed": lambda rng, size: rng.exponential(size=size) - 1,
}


def gain_of(gains_mg_dl, rng):
    patients = max(len(gains_mg_dl) + COUNT_SD * rng.normal(), 3)
    widening, bound = clip_widening(patients, SD), BOUNDS["gain_terms"]
    shares, sd = (gains_mg_dl / GAIN_CLIP_MG_DL / widening).clip(-1, 1), SD * bound.scale
    total = np.array([shares.sum(), (1 - shares**2).sum()]) + sd * rng.normal(size=2)
    patients = max(patients, fewest_patients({"gain_terms": total / bound.scale}))
    return noised_gain(Estimate(total / patients, sd / patients, bound), widening, patients, COUNT_SD)


def covers(gain, truth):
    return (gain.lower is None or gain.lower <= truth) and (gain.upper is None or truth <= gain.upper)


@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize("patients", [6, 20, 50, 1000])
def test_the_interval_covers_the_mean_of_the_unclipped_gains(patients, spread):
    rng = np.random.default_rng(0)
    for mean, sd in [(0, 0), (0.3, 1), (-1.5, 2), (1, 3), (-10, 4)]:
        gains = [gain_of(mean + sd * SPREADS[spread](rng, patients), rng) for _ in range(500)]
        assert np.mean([covers(gain, mean) for gain in gains]) >= 0.92, (mean, sd)


@pytest.mark.parametrize(("patients", "widest_mg_dl"), [(20, 2.6), (50, 1.4)])
def test_from_20_patients_the_interval_is_narrow_enough_to_tell_something(patients, widest_mg_dl):
    rng = np.random.default_rng(0)
    gains = [gain_of(rng.normal(0.3, 1, patients), rng) for _ in range(200)]
    assert np.median([gain.upper - gain.lower for gain in gains]) < widest_mg_dl


def test_a_loss_beyond_the_clip_is_clear_and_has_no_lower_end():
    gain = gain_of(np.full(50, -20.0), np.random.default_rng(0))
    assert gain.lower is None and gain.upper < -1


@pytest.mark.parametrize("widening", [1, 4])
def test_no_scores_make_a_contribution_so_long_that_one_array_would_cut_another(widening):
    rng, bounds = np.random.default_rng(0), score_bounds(SCORED, widening)
    for _ in range(200):
        terms = score_terms(USUAL * rng.lognormal(0, rng.choice([0.02, 2]), USUAL.shape), SCORED, widening)
        assert l2_norm({name: (terms[name] - bound.centre) / bound.scale for name, bound in bounds.items()}) < 1 + 1e-9


def test_without_noise_the_table_comes_back_and_with_20_patients_the_headline_scores_are_known():
    table = 0.7 * USUAL * np.random.default_rng(0).uniform(0.95, 1.05, USUAL.shape)
    terms = score_terms(table, SCORED, 1)
    estimates = {name: Estimate(terms[name], bound.scale * SD / 20, bound) for name, bound in BOUNDS.items()}
    gain = noised_gain(estimates["gain_terms"], 1, 20, COUNT_SD)
    rmse, noise_sd = rmse_table(estimates, SCORED, gain, COUNT_SD / 20)
    np.testing.assert_allclose(rmse, table)
    assert gain.gain_mg_dl == pytest.approx(table[2, HEADLINE] - table[-1, HEADLINE])
    known = {(score.model, score.horizon_min) for score in noised_scores(rmse, noise_sd, SCORED) if score.is_known}
    assert known == {("starter", 60), ("mlp", 60)}
