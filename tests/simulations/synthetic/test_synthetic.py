import numpy as np

from glucofed.physiology.compartments import Physiology, State
from glucofed_simulations.synthetic import generate_cohort
from tests.support.records import assert_same_timeline

GLUCOSE = State.INTERSTITIAL_GLUCOSE_MG_DL


def test_a_body_on_basal_insulin_stays_at_rest():
    body = Physiology()
    np.testing.assert_allclose(body.rates(body.at_rest(), body.basal_insulin_mu_kg_min, 0), 0, atol=1e-12)


def test_carbs_raise_glucose_and_insulin_lowers_it():
    body = Physiology()
    basal = body.basal_insulin_mu_kg_min
    after_meal, after_bolus = (body.advance(body.at_rest(), 5, *given) for given in ((basal, 150), (basal + 15, 0)))
    assert body.advance(after_meal, 60, basal, 0)[GLUCOSE] > 200
    assert body.advance(after_bolus, 150, basal, 0)[GLUCOSE] < 90


def test_a_patient_depends_on_the_seed_and_not_on_the_size_of_the_cohort():
    alone, among_others, reseeded = (generate_cohort(size, 3, seed)[0] for size, seed in ((1, 5), (6, 5), (1, 6)))
    assert_same_timeline(alone, among_others)
    assert alone.glucose.value[:100].tolist() != reseeded.glucose.value[:100].tolist()


def test_the_cohort_is_varied_and_lifelike():
    cohort = generate_cohort(40, 14, seed=0)
    values = [timeline.glucose.value for timeline in cohort]
    in_range = np.array([np.mean((glucose >= 70) & (glucose <= 180)) for glucose in values])
    assert 0.6 < in_range.mean() < 0.8 and np.ptp(in_range) > 0.2
    assert 0.005 < np.mean([np.mean(glucose < 70) for glucose in values]) < 0.05
    assert 0.28 < np.mean([glucose.std() / glucose.mean() for glucose in values]) < 0.42
    steps_min = [np.diff(timeline.glucose.time_s) / 60 for timeline in cohort]
    assert {np.median(steps) for steps in steps_min} == {5, 15}
    assert all(steps.max() > 30 for steps in steps_min)
    assert {(bool(len(t["bolus_u"])), bool(len(t["carbs_g"]))) for t in cohort} == {(1, 1), (1, 0), (0, 0)}
    assert all(timeline.synthetic for timeline in cohort)
