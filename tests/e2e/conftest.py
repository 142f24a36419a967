from dataclasses import replace

import pytest

from glucofed_simulations.local.federation import LocalFederation
from glucofed_simulations.synthetic import generate_cohort
from tests.release.editing import replace_text
from tests.support.deployed import MARKER, SITES, wait_for_sites
from tests.support.records import write


@pytest.fixture(scope="module")
def patients():
    first, *others = generate_cohort(patients=9, days=5, seed=3)
    return [replace(first, patient=f"{MARKER}-id"), *others]


@pytest.fixture(scope="module")
def federation(patients, tmp_path_factory):
    """A coordinator and three sites as real processes, over TLS on loopback.

    The marker stands in a patient's id, a file's name, and a file that cannot be parsed.
    """
    with LocalFederation(tmp_path_factory.mktemp("federation")) as federation:
        for number, name in enumerate(SITES):
            federation.add_site(name, patients[2 * number : 2 * number + 2])
            # Most tests look at what a run delivers. Those of adoption change the policy back.
            replace_text(federation.root / name / "policy.yaml", "adopt: better", "adopt: always")
        data = federation.root / "north-data"
        (data / "0.csv").rename(data / f"{MARKER}-file.csv")
        write(data / f"{MARKER}-broken.csv", f"time,glucose_mg_dl\n{MARKER}-cell,{MARKER}-value\n")
        federation.start(*SITES)
        wait_for_sites(federation, *SITES)
        yield federation
