"""The ledger's epsilon holds against a coordinator that retries, invents sites, and crafts weights."""

from dataclasses import replace

import numpy as np
import pytest

from glucofed.models.spec import model_arrays
from glucofed.privacy import fixed_point, masking, noise
from glucofed.privacy.sums import Sum
from glucofed.protocol.faults import Fault
from glucofed.protocol.requests.base import Noise
from glucofed.protocol.requests.delivery import Deliver
from glucofed.protocol.requests.fitting import Train
from glucofed.protocol.requests.masking import Count, Keys
from glucofed.records.channels import Channel
from glucofed_client.training import aggregate
from glucofed_client.training.masks import MAX_NOISED_ATTEMPTS
from glucofed_simulations.sites import RUN
from tests.support.deployed import policy
from tests.support.simulated_sites import Sites

MUCH = {"noise": Noise(multiplier=50, run_multiplier=10)}
ROUND = {"round": 0, "rounds": 1, "clip_norm": 0.01} | MUCH


@pytest.fixture
def spied(monkeypatch):
    """What each reply holds under its masks. A coordinator that has invented all the peers can work that out."""
    mask, seen = masking.Participant.mask, []
    monkeypatch.setattr(masking.Participant, "mask", lambda self, words: seen.append(words) or mask(self, words))
    return seen


def test_retries_reveal_nothing_new_and_end(timelines, tmp_path, spied):
    sites = Sites(timelines, tmp_path, model="lstm")
    adverts = sites.adverts(sites.all)
    with policy(sites.all[0].path, max_epsilon=1):
        replies = [sites.ask(sites.all[0], sites.attempt(adverts, Train, **ROUND)) for _ in range(20)]
    assert replies[MAX_NOISED_ATTEMPTS:] == [Fault.TOO_MANY_ATTEMPTS] * (20 - MAX_NOISED_ATTEMPTS)
    assert len(spied) == MAX_NOISED_ATTEMPTS and all(np.array_equal(words, spied[0]) for words in spied)
    assert sites.all[0].ledger.account(RUN).releases == {"lstm-train-1": 50}


def test_a_retry_cannot_ask_for_something_else(timelines, tmp_path):
    sites = Sites(timelines, tmp_path, model="lstm")
    adverts = sites.adverts(sites.all)
    assert isinstance(sites.ask(sites.all[0], sites.attempt(adverts, Train, **ROUND)), Sum)
    for change in ({"seed": 1}, {"noise": Noise(multiplier=60, run_multiplier=10)}):
        assert sites.ask(sites.all[0], sites.attempt(adverts, Train, **ROUND | change)) == Fault.ALREADY_RELEASED


@pytest.mark.parametrize(("is_pinned", "sd"), [(False, 50), (True, 50 / 3**0.5)])
def test_a_site_counts_on_the_noise_of_pinned_peers_alone(timelines, tmp_path, spied, is_pinned, sd):
    sites = Sites(timelines, tmp_path, model="lstm")
    if is_pinned:
        sites.pin_each_other()
    sites.ask(sites.all[0], attempt := sites.attempt(sites.adverts(sites.all), Train, **ROUND))
    sent = fixed_point.decode(spied[0], attempt.sum_shapes(sites.model)).arrays
    assert np.concatenate([array.ravel() for array in sent.values()]).std() == pytest.approx(sd, rel=0.03)


@pytest.mark.parametrize("first", [Train, Deliver])
def test_weights_that_overflow_on_a_meal_do_not_tell_whether_anyone_logs_meals(timelines, tmp_path, monkeypatch, first):
    monkeypatch.setattr(noise, "noised", lambda arrays, sd: arrays)
    without = [replace(each, channels={Channel.GLUCOSE: each.glucose}) for each in timelines[:2]]
    for name, cohort in {"meals": timelines[:2], "none": without}.items():
        sites = Sites(cohort, tmp_path / name, count=1, model="mlp")
        site, linear = sites.all[0], np.zeros_like(sites.model.parameters["linear"])
        # The columns of the carbs, by their age.
        linear[:, 50:64] = np.finfo(np.float32).max
        sites.model = sites.model.with_parameters(sites.model.parameters | {"linear": linear})
        with policy(site.path, min_patients=2, max_epsilon=8):
            if first is Deliver:
                assert sites.ask(site, sites.request(Deliver, synthetic=False), model_arrays(sites.model)) == Sum()
            assert isinstance(total := sites.opened(sites.all, Train, **ROUND), Sum)
            failed = [patient.left_out_reason() is not None for patient in site.store(RUN).patients()]
            assert failed == [name == "meals"] * 2 and total.arrays["change/linear"].any() == (name == "none")
            assert total.synthetic_patients == 2
            assert isinstance(sites.ask(site, sites.request(Keys, **MUCH), {}), Sum)
            assert isinstance(sites.opened(sites.all, Count, **MUCH), Sum)


def test_no_other_error_of_a_patient_shows_under_noise(timelines, tmp_path, monkeypatch):
    def failing(*arguments):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(aggregate, "contribution", failing)
    sites = Sites(timelines[:2], tmp_path, count=1)
    assert sites.ask(sites.all[0], sites.request()) == Fault.SITE_FAILED
    assert isinstance(sites.opened(sites.all, **MUCH), Sum)
