import gc
import os
from unittest.mock import MagicMock

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from glucofed.config.plugins import passing_registrations
from glucofed.records.plain_table import write_plain_table
from glucofed_simulations.synthetic import generate_cohort
from tests.support.paths import ROOT

# A full collection takes 0.4 s once the libraries are imported. The processes that tests start do the same.
gc.set_threshold(50_000)
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT / "tests/support/startup"), os.getenv("PYTHONPATH")]))
# The usual one. A stricter one would hide a file that glucofed leaves open to others.
os.umask(0o022)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The longest files start first, or one of them would still be running when the other worker has finished.
LONGEST_FILES = (
    "test_deployment",
    "test_recovery",
    "test_distribution",
    "test_contract",
    "test_ray",
    "test_example_programs",
    "test_blocks",
    "test_study_on_ray",
    "test_stored_federation",
    "test_gateway",
    "test_pages",
    "test_run",
    "test_comparing_studies",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "e2e":
            item.add_marker(pytest.mark.slow)
    places = {name: place for place, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture
def registrations():
    """Forgets the models, strategies and readers that the test registers."""
    with passing_registrations():
        yield


@pytest.fixture
def seeded_noise(monkeypatch):
    """The same privacy noise in every test run, for tests of what a run learns in spite of it."""
    monkeypatch.setattr("glucofed.privacy.noise._normal", np.random.default_rng(0).standard_normal)


@pytest.fixture
def undrawn_charts(monkeypatch):
    """Reports leave out their charts, which take longer than a small run."""
    for module in ("forecast_charts", "group_charts", "score_charts", "warning_charts"):
        monkeypatch.setattr(f"glucofed.reports.page.{module}", MagicMock())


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
    # Imported here, since the process that hands out the tests loads this file too, and needs none of it.
    from tests.support.runs import QUICK_ENSEMBLE, simulate_in_process

    out = tmp_path_factory.mktemp("run")
    simulate_in_process(f"data={cohort_folder}", f"out={out}", *QUICK_ENSEMBLE)
    return out


@pytest.fixture(scope="session")
def default_run_folder(cohort_folder, tmp_path_factory):
    """A finished run of the default model from the starter, with every part of the evaluation."""
    from tests.support.runs import simulate_in_process

    out = tmp_path_factory.mktemp("default-run")
    simulate_in_process(f"data={cohort_folder}", f"out={out}", "rounds=2", "local_steps=4", "tune_steps=8")
    return out


@pytest.fixture
def simulate(cohort_folder, tmp_path_factory, undrawn_charts):
    """Starts a quick run in this process, which gives its metrics and its folder."""
    from tests.support.runs import QUICK_WITH_VALIDATION, simulate_in_process

    def start(*overrides, data=cohort_folder, **options):
        out = tmp_path_factory.mktemp("run")
        return simulate_in_process(f"data={data}", f"out={out}", *QUICK_WITH_VALIDATION, *overrides, **options), out

    return start
