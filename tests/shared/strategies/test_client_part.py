"""Exact rounds on a two-weight model. Each has two steps of plain SGD at a rate of 0.5, towards a patient's centre."""

import numpy as np
import pytest

from glucofed.features.windows import all_windows
from glucofed.strategies import Client, Server
from tests.support.simulated_sites import run_config_of
from tests.support.tiny import bowl, pair, weights


@pytest.fixture
def patient(timelines):
    def start(centre, at=(0, 0), before=None, broadcast=None, clip_norm=None):
        state, personal = (before.state, before.personal) if before else ({}, {})
        return Client(bowl(centre, at), all_windows(timelines[0]), 0, 1.0, clip_norm, broadcast or {}, state, personal)

    return start


def strategy_of(name, *overrides):
    return run_config_of("model=lstm", f"strategy={name}", *overrides).strategy


def test_federated_averaging_sends_the_change_and_keeps_nothing(patient):
    assert pair(strategy_of("fedavg").client_update(client := patient(8))) == (6, 6)  # 0, 4, 6
    assert not client.state and not client.personal


def test_fedprox_is_pulled_back_to_the_global_weights(patient):
    # The second gradient is (4 - 8) + 0.5 * 4.
    assert pair(strategy_of("fedprox", "strategy.proximal_mu=0.5").client_update(patient(8))) == (5, 5)


def test_ditto_sends_what_averaging_sends_and_trains_its_personal_weights_on(patient):
    ditto = strategy_of("ditto", "strategy.proximal_mu=0.5")
    assert pair(ditto.client_update(first := patient(8))) == (6, 6) and pair(first.personal) == (5, 5)
    # From 5, with the global weights at 4: gradients of -3 + 0.5 and -1.75 + 1.125.
    assert pair(ditto.client_update(second := patient(8, (4, 4), first))) == (3, 3)
    assert pair(second.personal) == (6.5625, 6.5625)


def test_fedper_never_sends_the_last_layer_and_goes_on_from_its_own(patient):
    fedper = strategy_of("fedper")
    assert pair(fedper.client_update(first := patient(8))) == (6, 0) and pair(first.personal) == (None, 6)
    assert pair(fedper.client_update(second := patient(8, (4, 0), first))) == (3, 0)
    assert pair(second.personal) == (None, 7.5)


def test_scaffold_removes_the_drift_between_two_patients(patient):
    scaffold, firsts = strategy_of("scaffold"), [patient(8), patient(0)]
    assert [pair(scaffold.client_update(each)) for each in firsts] == [(6, 6), (0, 0)]
    assert [pair(each.state) for each in firsts] == [(-6, -6), (0, 0)]
    server = Server(weights(0, 0), weights(3, 3), rate_sum=1.0)
    assert pair(scaffold.server_update(server)) == (3, 3) and pair(server.broadcast) == (-3, -3)

    # Corrections of 3 and -3 give 3, 4, 4.5 and 3, 3, 3, where averaging would part to 6.75 and 0.75.
    seconds = [patient(centre, (3, 3), first, server.broadcast) for centre, first in zip((8, 0), firsts, strict=True)]
    assert [pair(scaffold.client_update(each)) for each in seconds] == [(1.5, 1.5), (0, 0)]
    assert [pair(each.state) for each in seconds] == [(-4.5, -4.5), (3, 3)]
    server.mean_change = weights(0.75, 0.75)
    scaffold.server_update(server)
    assert pair(server.broadcast) == (-0.75, -0.75)  # The mean of the patients' own, which it has never seen.


def test_scaffolds_common_variate_moves_by_the_share_that_took_part():
    server = Server(weights(0, 0), weights(6, 6), participation=0.5, rate_sum=1.0)
    strategy_of("scaffold").server_update(server)
    assert pair(server.broadcast) == (-3, -3)


def test_scaffold_remembers_the_clipped_change_which_is_what_the_server_sees(patient):
    change = strategy_of("scaffold").client_update(client := patient(8, clip_norm=2**0.5))
    np.testing.assert_allclose([pair(change), pair(client.state)], [(1, 1), (-1, -1)], rtol=1e-6)
