"""The fitted physiology, its sampler, the hybrids and the genetic search."""

import json
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.integrate import solve_ivp

from glucofed import GlucofedError, fit_physiology, load_model, write_plain_table
from glucofed.features.split import split_in_time
from glucofed.features.windows import HORIZONS_MIN
from glucofed.models.hybrid.blending import Blend, Errors, SearchSettings, fitness, longest_blend
from glucofed.personalization.adapt import fitted_alone
from glucofed.physiology import filtering, fitting, sampler
from glucofed.physiology.compartments import Physiology, State
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series
from glucofed_simulations.synthetic import generate_cohort, generated_person
from tests.support.commands import glucofed_cli
from tests.support.models import small, untrained
from tests.support.records import with_channel
from tests.support.runs import QUICK, simulate_in_process, study_in_process

GLUCOSE = State.INTERSTITIAL_GLUCOSE_MG_DL
SEARCH = SearchSettings(tolerance_mg_dl=25, physiology_weight=0.1, population=40, generations=40)


def without_insulin(timeline):
    return replace(timeline, channels={Channel.GLUCOSE: timeline.glucose})


def test_both_integrators_agree_with_scipy_over_a_day():
    body, (bolus, carbs) = Physiology(), np.zeros((2, 289))
    bolus[[84, 150, 226]], carbs[[86, 150, 228]] = (70, 90, 110), (650, 860, 1150)
    inputs = [
        (body.basal_insulin_mu_kg_min + u / 5, filtering.UNLOGGED_MG_KG_MIN + c / 5)
        for u, c in zip(bolus, carbs, strict=True)
    ]
    exact, stepped = [body.at_rest()], [body.at_rest()]
    for given in inputs[:-1]:
        exact.append(
            solve_ivp(lambda _, x, *u: body.rates(x, *u), (0, 5), exact[-1], args=given, rtol=1e-9, atol=1e-9).y[:, -1]
        )
        stepped.append(body.advance(stepped[-1], 5, *given))
    readings = np.append(body.basal_glucose_mg_dl, np.full(288, np.nan))
    steps, states = (
        np.column_stack([np.full(289, 5.0), 0 * bolus, bolus, carbs, readings]),
        np.zeros((289, filtering.STATE_COUNT)),
    )
    filtering.run_filter(np.array(body, float), np.ones(4), steps, states)
    expected = np.array(exact)[:, GLUCOSE]
    assert np.ptp(expected) > 80
    for ours in (np.array(stepped), states):
        np.testing.assert_allclose(ours[:, GLUCOSE], expected, atol=0.5)


def test_the_sampler_finds_a_narrow_ridge_and_adapts_its_steps():
    covariance = np.array([[1, 0.0099], [0.0099, 1e-4]])
    precision, mean = np.linalg.inv(covariance), np.array([3, -0.02])
    chain = sampler.sample(lambda x: -(x - mean) @ precision @ (x - mean) / 2, np.zeros(2), np.ones(2), 6000, seed=0)
    expected = stats.norm.ppf([[0.05], [0.95]], mean, np.sqrt(covariance.diagonal()))
    assert (np.abs(np.quantile(chain.draws, [0.05, 0.95], axis=0) - expected) < [0.2, 0.002]).all()
    assert (np.abs(chain.acceptance - 0.44) < 0.1).all() and (chain.r_hat() < 1.02).all()
    assert (chain.effective_draws() > 300).all()


def test_the_diagnostics_see_drift_correlation_and_a_stuck_chain():
    noise = np.random.default_rng(0).normal(size=20_000)
    draws = np.column_stack(
        [noise, signal.lfilter([1], [1, -0.8], noise), noise + np.linspace(0, 3, len(noise)), 0 * noise]
    )
    chain = sampler.Chain(draws, np.zeros(4))
    assert (chain.r_hat() > fitting.MAX_R_HAT).tolist() == [False, False, True, True]
    np.testing.assert_allclose(chain.effective_draws()[:2], [20_000, 20_000 / 9], rtol=0.2)
    assert chain.effective_draws()[3] < 1


@pytest.mark.slow
def test_the_intervals_hold_most_of_the_truth_and_are_narrower_than_the_priors():
    held, identified, count = [], [], len(fitting.BODY_PRIORS)
    for number in (1, 2, 3, 5):
        person, timeline = generated_person(number, 5, 2), generate_cohort(number, 5, 2)[-1]
        posterior = fitting.fit(timeline, person.weight_kg, 400, seed=0)
        truth = np.array([getattr(person.body, name) for name in fitting.BODY_PRIORS])
        held += ((posterior.lower[:count] < truth) & (truth < posterior.upper[:count])).tolist()
        identified += posterior.identified[:count]
    assert np.mean(held) >= 0.75 and sum(identified) >= 6


def test_the_command_reports_a_chain_that_has_not_converged_and_the_weight_it_used(timelines, tmp_path):
    weighed = with_channel(timelines[0], Channel.WEIGHT, Series(timelines[0].glucose.time_s[:1], np.array([91.5])))
    write_plain_table([weighed], tmp_path / "p.csv")
    result = glucofed_cli("physiology", tmp_path / "p.csv", "--sweeps", 30, "--json")
    fitted = json.loads(result.stdout)
    assert "has not converged" in result.stderr and not fitted["converged"] and fitted["weight_kg"] == 91.5
    assert all(each["lower"] <= each["median"] <= each["upper"] for each in fitted["parameters"].values())
    default = fit_physiology(timelines[0], sweeps=30)
    assert (default["weight_kg"], default["weight_is_default"]) == (70, True)
    assert (
        default["parameters"]
        != fitted["parameters"]
        == fit_physiology(timelines[0], weight_kg=91.5, sweeps=30)["parameters"]
    )


def test_a_fit_that_cannot_be_made_names_the_cause(timelines):
    for timeline, options, cause in (
        (without_insulin(timelines[0]), {}, "no insulin log"),
        (timelines[0], {"weight_kg": 0}, "weight_kg=0"),
        (
            timelines[0].until(timelines[0]["bolus_u"].time_s[0]).since(timelines[0]["bolus_u"].time_s[0] - 3600),
            {},
            "Too little",
        ),
    ):
        with pytest.raises(GlucofedError, match=cause):
            fit_physiology(timeline, **options)


@pytest.mark.usefixtures("undrawn_charts")
@pytest.mark.slow
def test_a_hybrid_trains_on_each_patients_own_physiology_which_stays_with_them(timelines, tmp_path, caplog):
    write_plain_table([timelines[0], without_insulin(timelines[1])], tmp_path / "two.csv")

    def run(sweeps):
        simulate_in_process(
            f"data={tmp_path / 'two.csv'}",
            f"out={tmp_path / str(sweeps)}",
            "model=hybrid_gru",
            f"sweeps={sweeps}",
            *QUICK,
        )
        return load_model(tmp_path / str(sweeps))

    one, other = run(40), run(60)
    assert one.members[0].posterior is None and load_model(tmp_path / "40/patients/synthetic-01").members[0].posterior
    assert any((one.parameters[name] != array).any() for name, array in other.parameters.items())
    assert "synthetic-02: In the physiological model, within the train part there is no insulin log" in caplog.text


def test_the_white_box_expects_less_glucose_after_a_bolus_and_more_after_a_meal(timelines):
    split = split_in_time(timelines[0])
    model, windows = (
        fitted_alone(small("physiology").untrained(0), split.training_data, 0),
        split.test.select(slice(50, 51)),
    )

    def after(channel, amount):
        log = windows.timeline[channel].until(windows.origin_s[0] - 1)
        timeline = with_channel(
            windows.timeline, channel, Series(np.append(log.time_s, windows.origin_s), np.append(log.value, amount))
        )
        return model.predict(type(windows)(timeline, windows.origin_s))[0, 23]

    assert after(Channel.BOLUS, 5) + 15 < model.predict(windows)[0, 23] < after(Channel.CARBS, 50) - 15


@pytest.mark.parametrize("seed", range(5))
def test_the_genetic_search_finds_the_horizon_that_trying_everything_finds(seed):
    white, black = np.random.default_rng(seed).uniform(2, 4, 2)[:, None] * np.sqrt(HORIZONS_MIN)
    errors = Errors(HORIZONS_MIN, white**2, 0.3 * white * black, black**2)
    best = max(
        map(Blend._make, product(np.linspace(0, 1, 21), range(1, 181))), key=lambda b: fitness(errors, b, SEARCH)
    )
    found = longest_blend(errors, SEARCH, seed)
    assert found.horizon_min >= best.horizon_min and errors.rmse(*found) <= 25 and 0 < found.white_share < 1


def test_a_wider_tolerance_reaches_further_and_physiology_breaks_ties():
    errors = Errors(HORIZONS_MIN, *np.outer([4.2, 4, 4], HORIZONS_MIN))

    def found(**changes):
        return longest_blend(errors, SEARCH.model_copy(update=changes), 0)

    assert all(a < b for a, b in pairwise(found(tolerance_mg_dl=each).horizon_min for each in (5, 15, 25)))
    assert found(tolerance_mg_dl=0.1) is None
    shares = [found(tolerance_mg_dl=99, physiology_weight=each).white_share for each in (0, 0.5)]
    assert shares[0] < 0.3 and shares[1] > 0.9


@pytest.mark.slow
def test_the_study_compares_the_three_kinds_and_leaves_out_a_patient_without_insulin(timelines, tmp_path):
    write_plain_table([timelines[0], without_insulin(timelines[1]), timelines[2]], tmp_path / "three.csv")
    settings = ("study.models=[physiology,tcn,hybrid_tcn]", "study.black_box=tcn", "sweeps=40", *QUICK)
    findings = study_in_process("hybrid", f"data={tmp_path / 'three.csv'}", f"out={tmp_path / 'out'}", *settings)
    assert "no insulin log" in findings.left_out["synthetic-02"] and not findings.failed
    assert {"physiology", "tcn", "hybrid_tcn"} < {score["model"] for score in findings.scores}
    horizons = pd.read_csv(tmp_path / "out/tables/synthetic-horizons.csv")
    assert len(horizons) == 2 and horizons["Validation RMSE"].between(23, 25).all()
    assert "Not converged" in (tmp_path / "out/report.html").read_text()


def test_a_hybrid_keeps_the_patients_own_physiology_when_its_fine_tuning_is_rejected(timelines):
    data = split_in_time(timelines[0]).training_data
    shared = untrained("hybrid_gru", "sweeps=30", "model.tune_learning_rate=1", "tune_steps=2")
    own = (shared.members[0].fit(data, seed=0),)
    adapted = shared.adapt(data, 0, own)
    assert adapted.members == own
    np.testing.assert_equal(adapted.parameters, shared.parameters)
