"""Exact steps on a three-weight model."""

import numpy as np
import pytest

from by_hand import plan_of
from glucofed.flower.simulated import simulated_run
from glucofed_server.strategies import ServerOptimiser
from glucofed_simulations.config import Config

CHANGE = np.array([1.0, -2.0, 0.0])
ADAPTIVE = ("strategy.eta=0.1", "strategy.beta_1=0.5", "strategy.beta_2=0.75", "strategy.tau=1e-9")


def optimiser(*overrides):
    with simulated_run({}, None, {}) as (grid, _):
        return ServerOptimiser(Config.compose(["data=d", "out=o", "model=arx", *overrides]).plan.strategy, grid)


def after_two_steps(*overrides):
    stepper, weights = optimiser(*overrides), {"w": np.ones(3)}
    return stepper.step(stepper.step(weights, {"w": CHANGE}), {"w": CHANGE})["w"] - 1


@pytest.mark.parametrize("name", ["fedavg", "fedprox"])
def test_averaging_applies_the_mean_change(name):
    np.testing.assert_allclose(after_two_steps(f"strategy={name}"), 2 * CHANGE)


def test_only_fedprox_asks_for_a_proximal_term():
    assert optimiser("strategy=fedprox", "strategy.proximal_mu=0.3").proximal_mu == 0.3
    assert optimiser("strategy=fedavg").proximal_mu == 0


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


def test_a_preset_can_have_settings_for_one_model_and_the_user_has_the_last_word():
    plans = [plan_of("preset=fast", *more) for more in ([], ["model=lstm"], ["rounds=7", "strategy=fedavg"])]
    assert [(plan.rounds, plan.model.settings.get("networks")) for plan in plans] == [(3, 1), (10, None), (7, 1)]
