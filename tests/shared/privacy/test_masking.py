"""Secure aggregation: the arithmetic, the rules that a site holds to, and dropouts."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import Message
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from glucofed import load_model
from glucofed.errors import RunFailedError
from glucofed.metrics import Metrics
from glucofed.privacy import fixed_point, masking, shamir
from glucofed.privacy.identity import fingerprint
from glucofed.privacy.sums import Sum
from glucofed.protocol.faults import Fault
from glucofed.protocol.requests.base import RAW_TYPES
from glucofed.protocol.requests.scoring import Personalize
from glucofed.protocol.wire import Packet, decode_sum, encode_sum
from glucofed_simulations.sites import call_clients
from tests.support.deployed import policy
from tests.support.runs import QUICK, QUICK_ENSEMBLE, simulate_in_process, step_of
from tests.support.simulated_sites import Sites

SECURE = ("model=arx", "privacy=secure", "+min_sites=2")
values = st.builds(lambda sign, power: sign * 10**power, st.sampled_from([-1, 1]), st.floats(-4, 8))


@pytest.fixture
def sites(timelines, tmp_path):
    return Sites(timelines, tmp_path / "sites")


def assert_fitted_to(model, timelines, folder):
    expected = Sites(timelines, folder / "plain").fit("model=arx").parameters["coefficients"]
    np.testing.assert_allclose(model.parameters["coefficients"], expected, rtol=0, atol=1e-6)


def dropping(steps_by_site):
    """Each site named does the work of its step, and its replies from then on are lost."""
    gone = set()

    def dispatch(jobs, timeout_s):
        names = [context.node_config["site"][-6:] for _, context in jobs]
        gone.update(name for name in names if steps_by_site.get(name) == step_of(jobs))
        return [reply for name, reply in zip(names, call_clients(jobs, timeout_s), strict=True) if name not in gone]

    return dispatch


@given(st.lists(st.lists(values, min_size=6, max_size=6), min_size=1, max_size=masking.MAX_GROUP))
def test_fixed_point_sums_are_within_the_stated_precision(by_site):
    words = [fixed_point.encode(Sum({"a": np.array(row)}, patients=2), len(by_site)) for row in by_site]
    total = fixed_point.decode(np.sum(words, axis=0), {"a": (6,)})
    exact = [math.fsum(column) for column in zip(*by_site, strict=True)]
    np.testing.assert_allclose(total.arrays["a"], exact, rtol=2**-52, atol=len(by_site) * 3e-8)
    assert total.patients == 2 * len(by_site)


@pytest.mark.parametrize("value", [1e11, -1e11, np.nan, np.inf])
def test_a_value_that_could_overflow_is_an_error(value):
    with pytest.raises(OverflowError):
        fixed_point.encode(Sum({"a": np.array([1.0, value])}, 1), sites=3)


def test_a_site_whose_sum_would_overflow_sends_a_code_and_no_clipped_sum(sites, monkeypatch):
    monkeypatch.setattr(fixed_point, "RANGE", 100.0)
    assert sites.opened(sites.all) == Fault.OVERFLOW


def test_any_majority_of_shares_gives_the_secret_and_fewer_do_not():
    secret = shamir.new_secret()
    shares = list(enumerate(shamir.split(secret, 5, masking.threshold(5))))
    assert {shamir.recover(dict(some)) for some in combinations(shares, 3)} == {secret}
    assert secret not in {shamir.recover(dict(some)) for some in combinations(shares, 2)}


def test_the_opened_sum_is_the_plain_one(sites):
    plain = sum((sites.ask(site, sites.request()) for site in sites.all), Sum())
    opened = sites.opened(sites.all)
    assert opened.patients == 4
    for name, array in plain.arrays.items():
        np.testing.assert_allclose(opened.arrays[name], array, rtol=0, atol=4 * fixed_point.PRECISION + 1e-10)


def test_one_reply_is_uniform_even_without_its_self_mask_or_less_an_earlier_reply(sites):
    def is_uniform(words):
        octets = words.view(np.uint8).reshape(-1, 8).T
        return min(stats.chisquare(np.bincount(place, minlength=256)).pvalue for place in octets) > 1e-9

    group, adverts = sites.all[:2], sites.adverts(sites.all[:2])
    earlier = sites.ask(group[0], sites.attempt(adverts)).arrays["masked"]
    attempt = sites.attempt(adverts)
    replies = [sites.ask(site, attempt) for site in group]
    own_seed = {place: sites.shares(site, attempt, replies).arrays["shares"][:1] for place, site in enumerate(group)}
    masked = replies[0].arrays["masked"]
    assert is_uniform(masked) and is_uniform(masked - earlier) and is_uniform(masking.unmask(masked, own_seed))
    assert not is_uniform(fixed_point.encode(sites.ask(group[0], sites.request()), 2))
    assert replies[0].patients == 0


def test_a_nonce_works_once_and_an_opened_release_is_not_masked_again(sites):
    first, adverts = sites.all[0], sites.adverts(sites.all)
    assert isinstance(sites.ask(first, attempt := sites.attempt(adverts)), Sum)
    assert sites.ask(first, attempt) == Fault.ALREADY_RELEASED
    assert sites.opened(sites.all).patients == 4
    assert sites.opened(sites.all[:3]) == Fault.ALREADY_RELEASED
    assert sites.opened(sites.all, Personalize).patients == 4
    assert sites.opened(sites.all[:3]) == Fault.ALREADY_RELEASED


def test_a_late_reply_cannot_be_opened_once_the_others_have_moved_on(sites):
    attempt = sites.attempt(sites.adverts(sites.all))
    replies = [sites.ask(site, attempt) for site in sites.all]
    assert sites.opened(sites.all[:3]).patients == 3
    assert [sites.shares(site, attempt, replies) for site in sites.all[:3]] == [Fault.BAD_KEYS] * 3


def test_a_second_attempt_needs_half_of_the_first_group(timelines, tmp_path):
    """Or the rest of that group would still be a majority, and could open the first."""
    sites = Sites([*timelines, replace(timelines[0], patient="fifth")], tmp_path)
    sites.ask(sites.all[0], sites.attempt(sites.adverts(sites.all)))
    assert sites.opened(sites.all[:2]) == Fault.GROUP_CHANGED


def test_sites_that_were_sent_different_requests_give_up_no_shares(sites):
    attempt = sites.attempt(sites.adverts(sites.all[:2]))
    replies = [sites.ask(sites.all[0], attempt), sites.ask(sites.all[1], attempt.model_copy(update={"seed": 1}))]
    answers = [sites.shares(site, attempt, replies).arrays for site in sites.all[:2]]
    assert [each["unreadable"].tolist() for each in answers] == [[0, 1], [1, 0]]
    assert not any(each["shares"].any() for each in answers)


def test_swapped_keys_are_refused(sites):
    own, peer, other = sites.adverts(sites.all[:3])
    key = slice(masking.POINT_BYTES, masking.POINT_BYTES + masking.KEY_BYTES)
    swapped = peer[: key.start] + other[key] + peer[key.stop :]
    of_another_run = masking.make_advert(sites.all[1].identity(), X25519PrivateKey.generate(), "another")
    for group in ([own, swapped], [own, of_another_run], [own, own], [peer, other], [own, bytes(len(own))]):
        assert sites.ask(sites.all[0], sites.attempt(group)) == Fault.BAD_KEYS


def test_a_site_that_pins_its_peers_masks_among_no_others(sites):
    own, peer, stranger = sites.adverts(sites.all[:3])
    with policy(sites.all[0].path, pinned_peers=[fingerprint(sites.all[1].identity().public_key())]):
        assert sites.ask(sites.all[0], sites.attempt([own, peer, stranger])) == Fault.UNPINNED_PEER
        assert sites.ask(sites.all[0], sites.request()) == Fault.TOO_FEW_PEERS
        assert sites.opened(sites.all[:2]).patients == 2


def test_a_policy_can_demand_a_least_number_of_peers(sites):
    with policy(sites.all[0].path, min_masking_peers=2):
        assert sites.opened(sites.all[:2]) == Fault.TOO_FEW_PEERS
        assert sites.opened(sites.all[:3]).patients == 3


@pytest.mark.parametrize(("step", "in_the_sum"), [("keys", 3), ("statistics", 3), ("unmask", 4)])
def test_a_dropout_at_each_stage_gives_the_right_sum(sites, timelines, tmp_path, step, in_the_sum):
    assert_fitted_to(sites.fit(*SECURE, dispatch=dropping({"site-4": step})), timelines[:in_the_sum], tmp_path)


def test_a_run_that_loses_its_majority_while_unmasking_can_be_resumed(sites, timelines, tmp_path):
    with pytest.raises(RunFailedError, match="needs 3 of its 4 sites, and has 2"):
        sites.fit(*SECURE, dispatch=dropping({"site-3": "unmask", "site-4": "unmask"}))
    assert_fitted_to(sites.fit(*SECURE), timelines, tmp_path)


def test_a_last_site_is_never_asked_alone(sites, timelines, tmp_path):
    with pytest.raises(RunFailedError, match=r"needs 2 sites .* has 1"):
        sites.fit(*SECURE, dispatch=dropping(dict.fromkeys(["site-2", "site-3", "site-4"], "statistics")))
    assert_fitted_to(sites.fit(*SECURE), timelines, tmp_path)


def test_a_site_that_declines_is_left_out_without_a_second_attempt_in_every_round(sites):
    def recording(jobs, timeout_s):
        asked.append((step_of(jobs), len(jobs)))
        return call_clients(jobs, timeout_s)

    asked = []
    with policy(sites.all[0].path, steps=["deliver"]):
        sites.fit(*SECURE, "model=lstm", *QUICK, dispatch=recording)
    assert asked == [("keys", 4), ("train", 4), *[("train", 3), ("unmask", 3)] * 3]


def garbling(step, name, site="site-4", part=...):
    """One site's replies to a step have a part of an array inverted."""

    def dispatch(jobs, timeout_s):
        replies = call_clients(jobs, timeout_s)
        for place, (message, context) in enumerate(jobs):
            if step_of(jobs) == step and context.node_config["site"].endswith(site):
                arrays = {
                    key: array.copy() for key, array in decode_sum(Packet.of(replies[place].content)).arrays.items()
                }
                arrays[name][part] = ~arrays[name][part]
                replies[place] = Message(encode_sum(Sum(arrays)).content(), reply_to=message)
        return replies

    return dispatch


def test_a_site_with_bad_sealed_shares_is_named_and_the_others_go_on(sites, timelines, tmp_path, caplog):
    assert_fitted_to(sites.fit(*SECURE, dispatch=garbling("statistics", "sealed")), timelines[:3], tmp_path)
    assert "Going on without site-4: the other sites cannot decrypt its shares" in caplog.text


def test_a_run_that_bad_sealed_shares_stopped_can_be_resumed(sites, timelines, tmp_path):
    everyone = ("model=arx", "privacy=secure", "+min_sites=4")
    with pytest.raises(RunFailedError, match=r"has 3.\s+site-4: the other sites cannot decrypt its shares"):
        sites.fit(*everyone, dispatch=garbling("statistics", "sealed"))
    assert_fitted_to(sites.fit(*everyone), timelines, tmp_path)


@pytest.mark.parametrize(
    "fault", [("statistics", "sealed", "site-4", 0), ("unmask", "unreadable"), ("unmask", "shares", "site-1")]
)
def test_one_bad_share_or_false_complaint_costs_no_site_its_place(sites, timelines, tmp_path, fault):
    assert_fitted_to(sites.fit(*SECURE, dispatch=garbling(*fault)), timelines, tmp_path)


def test_a_masked_vector_that_is_garbage_stops_the_run(sites):
    with pytest.raises(RunFailedError, match="the masks did not cancel"):
        sites.fit(*SECURE, dispatch=garbling("statistics", "masked"))


@pytest.mark.usefixtures("undrawn_charts")
def test_a_whole_masked_run_sends_no_plain_number_and_gives_the_same_scores(cohort_folder, run_folder, tmp_path):
    def watching(jobs, timeout_s):
        replies = call_clients(jobs, timeout_s)
        for total in (decode_sum(Packet.of(reply.content)) for reply in replies):
            assert total.arrays.keys() <= RAW_TYPES.keys() and total.patients == total.synthetic_patients == 0
        return replies

    masked = simulate_in_process(
        f"data={cohort_folder}", f"out={tmp_path}", "privacy=secure", *QUICK_ENSEMBLE, dispatch=watching
    )
    assert masked.privacy.mode == "secure" and load_model(tmp_path).synthetic
    np.testing.assert_allclose(*([s.rmse for s in run.scores] for run in (masked, Metrics.read(run_folder))), atol=0.01)
