"""T1D-UOM split over three sites that mask their sums, against its simulation without masks."""

import numpy as np
import pytest

from glucofed import load_model, read_cohort, write_plain_table
from glucofed.evaluation.metrics import Metrics
from glucofed_simulations.local.federation import LocalFederation
from tests.support.deployed import wait_for_sites
from tests.support.paths import COHORTS, needs_public_data
from tests.support.runs import simulate_in_process

pytestmark = [needs_public_data, pytest.mark.usefixtures("undrawn_charts")]
SITES = ("a", "b", "c")
# Of each record. Reading the whole cohort at every site and run would take minutes.
DAYS = 21


@pytest.fixture(scope="module")
def run_both(tmp_path_factory):
    def run(*settings):
        out = tmp_path_factory.mktemp("simulated")
        simulate_in_process(f"data={cohort}", f"out={out}", *settings)
        return federation.coordinator.run("min_sites=3", *settings), out

    timelines = [each.last_days(DAYS) for each in read_cohort(COHORTS / "t1d-uom").timelines.values()]
    write_plain_table(timelines, cohort := tmp_path_factory.mktemp("cohort") / "all.csv")
    with LocalFederation(tmp_path_factory.mktemp("federation")) as federation:
        for number, name in enumerate(SITES):
            federation.add_site(name, timelines[number::3])
        federation.start(*SITES)
        wait_for_sites(federation, *SITES)
        yield run


def rmse(out):
    return [score.rmse for score in Metrics.read(out).scores]


def test_arx_is_the_simulations(run_both):
    folders = run_both("model=arx")
    np.testing.assert_allclose(*(load_model(out).parameters["coefficients"] for out in folders), rtol=0, atol=1e-6)
    np.testing.assert_allclose(*map(rmse, folders), rtol=0, atol=0.01)


def test_lstm_is_within_a_tenth_of_the_simulations(run_both):
    folders = run_both("model=lstm", "preset=fast", "rounds=4")
    assert [(run.patients, run.privacy.mode) for run in map(Metrics.read, folders)] == [(17, "secure"), (17, "none")]
    np.testing.assert_allclose(*map(rmse, folders), rtol=0, atol=0.1)
