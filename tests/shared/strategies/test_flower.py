"""Flower's own strategies as the server's part, by exact numbers."""

import numpy as np
import pytest
from flwr.serverapp import strategy as flower

from glucofed import GlucofedError, register_strategy
from glucofed.errors import RunFailedError
from glucofed.features.windows import SCORED_COLUMNS
from glucofed.flower.simulated import simulated_run
from glucofed.models.horizons import TYPICAL_CHANGE_MG_DL
from glucofed.privacy.sums import Sum
from glucofed.strategies import Server
from glucofed.strategies.by_site import site_updates
from tests.support.simulated_sites import run_config_of

pytestmark = pytest.mark.usefixtures("registrations")


def site(change, patients=1, loss=1.0):
    rmse = TYPICAL_CHANGE_MG_DL[SCORED_COLUMNS] * loss**0.5
    return Sum({"change/w": patients * np.array([float(change)]), "probe_rmse": patients * rmse}, patients)


def step(sites, *overrides):
    strategy = run_config_of("model=lstm", *overrides).strategy
    total = strategy.aggregate(sites, clip_norm=None)
    with simulated_run({}, None, {}):
        after = strategy.server_update(Server({"w": np.ones(1)}, total.mean("change"), site_updates(total), round=1))
    return after["w"].item() - 1


def named(class_name, **options):
    given = (f"strategy.options.{key}={value}" for key, value in options.items())
    return "strategy=flower", f"strategy.class_name={class_name}", *given


def test_krum_sees_every_site_and_picks_the_one_amid_the_others():
    assert step([site(1), site(2), site(3), site(5), site(1000)], *named("Krum", num_malicious_nodes=1)) == 2


def test_qfedavg_favours_the_site_with_the_higher_loss():
    # Li et al. 2020, with q = 1 and L = 1: sum(loss * change) / sum(change ** 2 + loss).
    found = step([site(1, loss=1), site(-1, loss=4)], *named("QFedAvg", client_learning_rate=1.0, q=1.0))
    assert found == pytest.approx(-3 / 7)


def test_a_site_weighs_as_many_patients_as_it_has():
    assert step([site(1, patients=3), site(5)], *named("MultiKrum", num_nodes_to_select=2)) == 2


@pytest.mark.parametrize("privacy", ["secure", "dp"])
def test_one_that_needs_each_update_is_refused_with_masks_and_one_that_needs_the_mean_is_not(privacy):
    with pytest.raises(GlucofedError, match=f"compares the sites' updates, which privacy={privacy} hides"):
        run_config_of(*named("Krum"), f"privacy={privacy}")
    assert not run_config_of(*named("FedAdagrad"), f"privacy={privacy}").strategy.sees_each_site


def test_a_subclass_is_taken_to_need_each_update_only_if_it_aggregates_by_itself():
    class Last(flower.FedAvg):
        def aggregate_train(self, server_round, replies):
            return list(replies)[-1].content["arrays"], None

    register_strategy(Last, "last")
    register_strategy(type("Same", (flower.FedAvg,), {}), "same")
    assert step([site(1), site(5)], "strategy=last") == 5 and step([site(1), site(5)], "strategy=same") == 3
    assert not run_config_of("strategy=same", "privacy=secure").strategy.sees_each_site


def test_an_instance_can_wrap_another_and_is_left_as_it_was():
    wrapper = flower.DifferentialPrivacyServerSideFixedClipping(flower.FedAvg(), 0.0, 2.0, 2)
    register_strategy(wrapper, "clipping")
    assert step([site(1), site(5)], "strategy=clipping") == pytest.approx(1.5)
    assert not wrapper.current_arrays


def test_the_arguments_of_a_registered_class_can_be_overridden():
    register_strategy(flower.FedTrimmedAvg, "trimmed", beta=0.0)
    sites = [site(1), site(2), site(9)]
    assert (step(sites, "strategy=trimmed"), step(sites, "strategy=trimmed", "strategy.options.beta=0.4")) == (4, 2)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (named("Krumm"), "Did you mean 'Krum'"),
        (named("QFedAvg"), "client_learning_rate.*strategy.options.NAME"),
        (named("Krum", nodes=1), "unexpected keyword argument 'nodes'"),
        (named("FedProx", proximal_mu=1), "proximal-mu, which glucofed's do not read"),
        (named("Bulyan", num_malicious_nodes=1), "Bulyan made no weights of the 2 sites"),
    ],
)
def test_one_that_cannot_work_says_why(overrides, cause):
    with pytest.raises((GlucofedError, RunFailedError), match=cause):
        step([site(1), site(5)], *overrides)
