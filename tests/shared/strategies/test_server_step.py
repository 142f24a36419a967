"""Exact steps on a three-weight model."""

import numpy as np
import pytest

from glucofed import GlucofedError
from glucofed.config.compose import group_options
from glucofed.flower.simulated import simulated_run
from glucofed.privacy.sums import Sum
from glucofed.strategies import Server
from glucofed.strategies.registry import STRATEGIES, WITH_CLIENT_PART
from tests.support.simulated_sites import run_config_of

CHANGE = np.array([1.0, -2.0, 0.0])
ADAPTIVE = ("strategy.eta=0.1", "strategy.beta_1=0.5", "strategy.beta_2=0.75", "strategy.tau=1e-9")


def strategy_of(*overrides):
    return run_config_of("model=lstm", *overrides).strategy


def after_two_steps(*overrides):
    strategy, server = strategy_of(*overrides), Server({"w": np.ones(3)}, {"w": CHANGE})
    # Flower makes messages only within a run.
    with simulated_run({}, None, {}):
        for server.round in (1, 2):
            server.weights = strategy.server_update(server)
    return server.weights["w"] - 1


def test_every_strategy_has_its_yaml_entry():
    assert sorted(STRATEGIES) == group_options("strategy")


def test_federated_averaging_is_the_mean_over_patients():
    north, south = Sum({"change/w": 2 * CHANGE}, patients=2), Sum({"change/w": np.array([4.0, 1, 3])}, patients=1)
    total = strategy_of("strategy=fedavg").aggregate([north, south], clip_norm=None)
    np.testing.assert_array_equal(total.mean("change")["w"], [2, -1, 1])


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("strategy.server_momentum=1", "strategy.server_momentum=1: Input should be less than 1"),
        ("+strategy.trim=0.1", "there is no setting 'strategy.trim'"),
        ("strategy.name=fedavgn", "Did you mean 'fedavg"),
    ],
)
def test_a_wrong_setting_of_a_strategy_is_named(setting, cause):
    with pytest.raises(GlucofedError, match=cause):
        strategy_of(setting)


@pytest.mark.parametrize("name", ["fedavg", "fedprox"])
def test_averaging_applies_the_mean_change(name):
    np.testing.assert_allclose(after_two_steps(f"strategy={name}"), 2 * CHANGE)


def test_the_strategies_that_a_site_has_to_allow_are_those_with_a_clients_part():
    assert {name for name in STRATEGIES if strategy_of(f"strategy={name}").has_client_part} == {*WITH_CLIENT_PART}


def test_fedavgm_carries_momentum():
    np.testing.assert_allclose(after_two_steps("strategy=fedavgm", "strategy.server_momentum=0.5"), 2.5 * CHANGE)


def test_fedadam_steps_by_the_corrected_moments():
    # Flower counts the bias correction from round two.
    steps = [
        0.1 * (1 - 0.5**n) / (1 - 0.75**n) ** 0.5 * (1 - 0.75 ** (n + 1)) ** 0.5 / (1 - 0.5 ** (n + 1)) for n in (1, 2)
    ]
    np.testing.assert_allclose(after_two_steps("strategy=fedadam", *ADAPTIVE), sum(steps) * np.sign(CHANGE), atol=1e-8)


def test_fedyogi_grows_its_second_moment_additively():
    expected = 0.1 * (0.5 / 0.25**0.5 + 0.75 / 0.5**0.5) * np.sign(CHANGE)
    np.testing.assert_allclose(after_two_steps("strategy=fedyogi", *ADAPTIVE), expected, atol=1e-8)
