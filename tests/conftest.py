import pytest
from hypothesis import HealthCheck, settings

from glucofed.records.plain_table import write_plain_table
from glucofed_simulations.synthetic import generate_cohort
from support import QUICK, simulate_in_process

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def timelines():
    """Four generated patients. The third has a 15-minute sensor, and the fourth no meal log."""
    return generate_cohort(patients=4, days=7, seed=0)


@pytest.fixture(scope="session")
def cohort_folder(timelines, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    for timeline in timelines:
        write_plain_table([timeline], folder / f"{timeline.patient}.csv")
    return folder


@pytest.fixture(scope="session")
def run_folder(cohort_folder, tmp_path_factory):
    """A finished ensemble run."""
    out = tmp_path_factory.mktemp("run")
    simulate_in_process(f"data={cohort_folder}", f"out={out}", *QUICK)
    return out
