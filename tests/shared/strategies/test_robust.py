"""Defences against a faulty site, and the combinations that cannot work."""

import numpy as np
import pytest
from flwr.app import Message

from glucofed import GlucofedError
from glucofed.privacy.sums import Sum
from glucofed.protocol.wire import Packet, decode_sum, encode_sum
from glucofed_simulations.sites import call_clients
from tests.support.runs import QUICK, simulate_in_process, step_of
from tests.support.simulated_sites import run_config_of

HONEST = [Sum({"change/w": np.array([2.0 * mean, 0])}, patients=2) for mean in (1, 2, 3, 6)]
FAULTY = Sum({"change/w": np.array([0, -1e12])}, patients=1000)


@pytest.mark.parametrize(
    ("strategy", "clip_norm", "expected"),
    [("fedmedian", None, [2, 0]), ("fedtrimmedavg", None, [2, 0]), ("fedavg", 5, [11 / 5, -1])],
)
def test_one_site_cannot_carry_the_mean_away(strategy, clip_norm, expected):
    total = run_config_of("model=lstm", f"strategy={strategy}").strategy.aggregate([*HONEST, FAULTY], clip_norm)
    np.testing.assert_allclose(total.arrays["change/w"] / total.patients, expected)


@pytest.mark.parametrize("strategy", ["fedmedian", "fedtrimmedavg"])
def test_one_site_cannot_decide_which_round_is_chosen(strategy):
    sums = [Sum({"validation/losses": np.array([loss])}, patients=2) for loss in (0.02, 0.04, 0.06, 0.08, -1e6)]
    total = run_config_of("model=lstm", f"strategy={strategy}").strategy.aggregate_validation(sums)
    np.testing.assert_allclose(total.mean("validation")["losses"], [0.02])


@pytest.mark.parametrize(
    ("defence", "learns"),
    [
        ("clip_norm=null", False),
        ("strategy=fedmedian", True),
        ("strategy=fedtrimmedavg", True),
        ("clip_norm=1", True),
    ],
)
@pytest.mark.usefixtures("undrawn_charts")
@pytest.mark.slow
def test_a_run_learns_in_spite_of_a_site_that_sends_noise(cohort_folder, tmp_path, defence, learns):
    def faulty(jobs, timeout_s):
        *replies, last = call_clients(jobs, timeout_s)
        if step_of(jobs) != "train":
            return [*replies, last]
        arrays = decode_sum(Packet.of(last.content)).arrays
        arrays |= {name: draw.normal(size=each.shape) for name, each in arrays.items() if name.startswith("change")}
        return [*replies, Message(encode_sum(Sum(arrays, 1)).content(), reply_to=jobs[-1][0])]

    draw, settings = np.random.default_rng(0), ("model=lstm", *QUICK, "rounds=8", defence)
    metrics = simulate_in_process(f"data={cohort_folder}", f"out={tmp_path}", *settings, dispatch=faulty)
    assert (metrics.score("lstm", "global", 60).rmse < 0.9 * metrics.score("persistence", "local", 60).rmse) == learns


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("strategy=fedmedian privacy=secure", "which privacy=secure hides"),
        ("strategy=fedtrimmedavg privacy=dp", "which privacy=dp hides"),
        ("strategy=fedmedian model=arx", "neural network, and arx has none"),
        ("clip_norm=1 model=arx", "neural network, and arx has none"),
        ("strategy=fedmedian sites=2", "needs 3 sites to outvote one"),
        ("privacy=secure sites=1", "takes 2 sites.*privacy=none"),
        ("privacy=dp privacy.epsilon=0", "privacy.epsilon=0"),
        ("privacy=dp privacy.delta=null", "needs both"),
        ("privacy=secure +privacy.epsilon=1", "go with privacy=dp"),
        ("privacy.epsilon=1", "privacy=dp"),
    ],
)
def test_a_combination_that_cannot_work_is_refused_with_the_reason(cohort_folder, tmp_path, settings, cause):
    with pytest.raises(GlucofedError, match=cause):
        simulate_in_process(f"data={cohort_folder}", f"out={tmp_path}", "model=lstm", *settings.split())
