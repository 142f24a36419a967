"""Differential privacy: the clip, the noise, the accounts, and that no request gets round them."""

import json
import re

import numpy as np
import pytest
from dp_accounting import GaussianDpEvent
from dp_accounting.pld import PLDAccountant
from scipy import stats

from glucofed import load_model
from glucofed.cli.summaries import print_run
from glucofed.evaluation.scores import Score
from glucofed.metrics import Metrics
from glucofed.models.spec import ModelSpec
from glucofed.privacy import accounting, noise
from glucofed.protocol.faults import Fault
from glucofed.protocol.kinds import KINDS
from glucofed.protocol.requests.base import NOISE_SHARE, AggregateRequest, Noise
from glucofed.protocol.requests.delivery import Deliver
from glucofed.protocol.requests.fitting import Gradient, Statistics, Train, Validate
from glucofed.protocol.requests.masking import Count, Floor, Keys, Unmask
from glucofed.protocol.requests.scoring import Compare, Evaluate, Extras, Personalize
from glucofed.protocol.requests.tables import Census, Conclude, Describe, GroupScores, Terms
from glucofed.protocol.wire import Packet, decode_request
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series
from glucofed_simulations.sites import RUN, call_clients
from tests.support.deployed import policy
from tests.support.models import untrained
from tests.support.records import with_channel
from tests.support.reports import report_of
from tests.support.runs import QUICK_ENSEMBLE, simulate_in_process, step_of
from tests.support.simulated_sites import Sites

ROUND = {"round": 0, "rounds": 1, "clip_norm": 0.01}
RELEASES = [
    ("arx", Count, {}),
    ("arx", Statistics, {}),
    ("ensemble", Statistics, {}),
    ("lstm", Train, ROUND),
    ("arx", Gradient, {"number": 0, "directions": 60}),
    ("mlp", Gradient, {"number": 0, "directions": 100}),
    ("lstm", Compare, {"previous": ModelSpec.of(load_model()), "previous_run": "earlier"}),
    ("arx", Personalize, {}),
    ("arx", Evaluate, {"baseline": ModelSpec.of(untrained("arx"))}),
    (
        "arx",
        Evaluate,
        {
            "baseline": ModelSpec.of(untrained("arx")),
            "extras": Extras(staying_out=True, dose_response=True, alone=True),
        },
    ),
]
# These have no clip, so a run with noise goes without them.
# These need sites that have joined, as tests/server/test_tables.py has.
IN_TEST_TABLES = {Census, Describe, GroupScores}
NEVER_NOISED = [("lstm", Validate, {"number": 0, "candidates": 0}), ("mlp", Statistics, {})]
each_release = pytest.mark.parametrize(("model", "kind", "fields"), RELEASES)
SOME_NOISE = Noise(multiplier=2, run_multiplier=1)


def flat(total):
    return np.concatenate([array.ravel() for name, array in total.arrays.items() if name != NOISE_SHARE])


def test_these_tests_know_every_kind_of_request():
    aggregates = {kind for kind in KINDS.values() if issubclass(kind, AggregateRequest)}
    assert {kind for _, kind, _ in RELEASES + NEVER_NOISED} | IN_TEST_TABLES == aggregates
    assert {*KINDS.values()} - aggregates == {Deliver, Keys, Unmask, Floor, KINDS["score"], Terms, Conclude}


@each_release
def test_no_release_gets_round_the_mask_or_the_ledger(timelines, tmp_path, model, kind, fields):
    sites = Sites(timelines[:2], tmp_path, model=model)
    site, plain, adverts = sites.all[0], sites.request(kind, **fields), sites.adverts(sites.all)
    with policy(site.path, min_masking_peers=2):
        assert sites.ask(site, plain) in (Fault.TOO_FEW_PEERS, Fault.BAD_REQUEST)
        assert sites.ask(site, sites.attempt(adverts[:1], kind, noise=SOME_NOISE, **fields)) == Fault.TOO_FEW_PEERS
    with policy(site.path, max_epsilon=1):
        assert sites.ask(site, sites.attempt(adverts, kind, **fields)) in (Fault.NOISE_REQUIRED, Fault.BAD_REQUEST)
        assert sites.ask(site, sites.attempt(adverts, kind, noise=SOME_NOISE, **fields)) == Fault.OVER_BUDGET
    assert sites.ask(site, plain.model_copy(update={"noise": SOME_NOISE})) == Fault.BAD_REQUEST
    assert not site.ledger.accounts()
    assert sites.opened(sites.all, kind, noise=SOME_NOISE, **fields).patients == 0
    assert site.ledger.account(RUN).releases == {plain.model_copy(update={"noise": SOME_NOISE}).title: 2}


@pytest.mark.parametrize(("model", "kind", "fields"), NEVER_NOISED)
def test_a_release_without_a_clip_needs_the_mask_and_is_refused_wherever_noise_is_due(
    timelines, tmp_path, model, kind, fields
):
    sites = Sites(timelines[:2], tmp_path, model=model)
    site, adverts = sites.all[0], sites.adverts(sites.all)
    with policy(site.path, min_masking_peers=1):
        assert sites.ask(site, sites.request(kind, **fields)) == Fault.TOO_FEW_PEERS
    with policy(site.path, max_epsilon=1):
        assert sites.ask(site, sites.attempt(adverts, kind, **fields)) == Fault.NOISE_REQUIRED
    assert sites.ask(site, sites.attempt(adverts, kind, noise=SOME_NOISE, **fields)) == Fault.BAD_REQUEST
    assert sites.opened(sites.all, kind, **fields).patients == 2


def test_the_other_requests_give_nothing_of_the_patients(timelines, tmp_path):
    sites = Sites(timelines[:1], tmp_path)
    delivered = sites.ask(sites.all[0], sites.request(Deliver, synthetic=False))
    keys = sites.ask(sites.all[0], sites.request(Keys, noise=None))
    assert (delivered.arrays, delivered.patients, list(keys.arrays), keys.patients) == ({}, 0, ["advert"], 0)
    assert sites.ask(sites.all[0], sites.request(Unmask, release="arx-statistics", members=1)) == Fault.BAD_KEYS
    assert sites.ask(sites.all[0], sites.request(Floor), {}) == Fault.BAD_KEYS


@each_release
def test_removing_one_patient_moves_a_sum_by_no_more_than_the_clip(
    timelines, tmp_path, monkeypatch, model, kind, fields
):
    """The noise is taken away, to see the sum under it. The patient's glucose is as wild as a sensor allows."""
    monkeypatch.setattr(noise, "noised", lambda arrays, sd: arrays)
    time_s = timelines[1].glucose.time_s
    wild = with_channel(
        timelines[1], Channel.GLUCOSE, Series(time_s, np.random.default_rng(0).choice([40.0, 400], len(time_s)))
    )
    sums = []
    for cohort in ([timelines[0]], [timelines[0], wild]):
        sites = Sites(cohort, tmp_path / str(len(cohort)), count=1, model=model)
        sums.append(flat(sites.opened(sites.all, kind, noise=SOME_NOISE, **fields)))
    assert 0.3 < np.linalg.norm(sums[1] - sums[0]) <= 1 + 1e-5


def test_noise_is_normal_and_no_seed_repeats_it():
    def draw():
        np.random.seed(0)
        return noise.noised({"a": np.zeros(100_000)}, 3.0)["a"]

    first, second = draw(), draw()
    assert stats.kstest(first, "norm", (0, 3)).pvalue > 1e-9 and abs(np.corrcoef(first, second)[0, 1]) < 0.02


@pytest.mark.parametrize(("answering", "times_the_accounted"), [(4, (4 / 3) ** 0.5), (3, (3 / 2) ** 0.5), (2, 2**0.5)])
def test_the_measured_noise_is_the_accounted_one_even_after_a_dropout(
    timelines, tmp_path, answering, times_the_accounted
):
    """Among pinned peers, all sites but one make the accounted noise, so none can lower it by removing its own."""
    sites = Sites(timelines, tmp_path, model="lstm")
    sites.pin_each_other()
    much = {"noise": Noise(multiplier=50, run_multiplier=50)} | ROUND
    sites.ask(sites.all[0], sites.attempt(sites.adverts(sites.all), Train, **much))
    measured = flat(sites.opened(sites.all[:answering], Train, **much)).std()
    assert sites.all[0].ledger.account(RUN).releases == {"lstm-train-1": 50}
    assert measured == pytest.approx(50 * times_the_accounted, rel=0.03)


@pytest.mark.usefixtures("seeded_noise")
def test_a_run_spends_its_budget_by_an_independent_accountant(cohort_folder, tmp_path, capsys):
    def recording(jobs, timeout_s):
        if step_of(jobs) not in ("keys", "unmask", "deliver"):
            accountant.compose(GaussianDpEvent(decode_request(Packet.of(jobs[0][0].content)).noise.multiplier))
        return call_clients(jobs, timeout_s)

    accountant = PLDAccountant(value_discretization_interval=1e-3)
    budget = ("privacy=dp", "privacy.epsilon=2", "privacy.delta=1e-6")
    metrics = simulate_in_process(
        f"data={cohort_folder}", f"out={tmp_path}", *budget, *QUICK_ENSEMBLE, "patience_rounds=10", dispatch=recording
    )
    assert accountant.get_epsilon(1e-6) == pytest.approx(2, abs=0.005)
    stored = json.loads((tmp_path / "metrics.json").read_text())
    assert stored["privacy"] == {"mode": "dp", "epsilon": 2, "delta": 1e-6}
    assert "rmse_noise_sd" in stored["scores"][0] and "mae" in stored["exact_scores"][0]
    assert stored["exact_scores"][0].keys() == Score.model_fields.keys()
    assert "spent epsilon 2 at delta 1e-06" in (tmp_path / "report.html").read_text()
    metrics.model_copy(update={"exact_scores": [], "alerts": None}).write(tmp_path)
    print_run(tmp_path)
    for shown in (report_of(Metrics.read(tmp_path), tmp_path), capsys.readouterr().out):
        assert "joining cannot be judged from this run" in shown and shown.count("unknown") >= 32
        assert not re.search(r"\d\.\d+ +\d+\.\d|±", shown)
    # The noise leaves little of the global models, and the personal ensemble must not follow them.
    assert metrics.score("ensemble", "personal", 60).rmse < 0.7 * metrics.score("persistence", "local", 60).rmse


@pytest.mark.usefixtures("seeded_noise", "undrawn_charts")
def test_with_little_noise_the_noised_scores_are_near_the_exact_ones_and_the_model_learns(cohort_folder, tmp_path):
    budget = ("privacy=dp", "privacy.epsilon=10000", "model=arx")
    metrics = simulate_in_process(f"data={cohort_folder}", f"out={tmp_path}", *budget)
    for noised, exact in zip(metrics.scores, metrics.exact_scores, strict=True):
        assert noised.is_known and noised.rmse == pytest.approx(
            exact.rmse, abs=0.1 * exact.rmse + 5 * noised.rmse_noise_sd
        )
    assert metrics.score("arx", "global", 60).rmse < 0.8 * metrics.score("persistence", "local", 60).rmse


def test_a_run_cannot_spend_more_than_it_declared(timelines, tmp_path):
    sites, all_of_it = Sites(timelines[:1], tmp_path), Noise(multiplier=2, run_multiplier=2)
    assert sites.opened(sites.all, Count, noise=all_of_it).arrays.keys() == {"patients", NOISE_SHARE}
    assert sites.opened(sites.all, Statistics, noise=all_of_it) == Fault.OVER_BUDGET


def test_the_ledger_remembers_a_release_whose_keys_are_gone(timelines, tmp_path):
    sites = Sites(timelines[:1], tmp_path)
    sites.opened(sites.all, noise=SOME_NOISE)
    sites.all[0].masking_file(RUN).unlink()
    assert sites.opened(sites.all, noise=SOME_NOISE) == Fault.ALREADY_RELEASED


def test_runs_add_up_in_the_ledger_and_a_damaged_one_refuses_all(timelines, tmp_path):
    sites = Sites(timelines[:1], tmp_path)
    site, two = sites.all[0], Noise(multiplier=(sigma := accounting.multiplier_for(2, 1e-5)), run_multiplier=sigma)
    site.ledger.charge("earlier", "arx-count", two)
    assert site.ledger.spent(1e-5) == pytest.approx(2, abs=1e-4)
    with policy(site.path, max_epsilon=2.9):
        assert sites.ask(site, sites.request(Keys, noise=two)) == Fault.OVER_BUDGET
    with policy(site.path, max_epsilon=3):
        assert sites.adverts(sites.all, two)
        (site.ledger.folder / "earlier.json").write_text("{")
        assert sites.ask(site, sites.request(Keys, noise=two)) == Fault.SITE_FAILED
