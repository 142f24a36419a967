from dataclasses import replace

import pytest

from glucofed_simulations.local.federation import LocalFederation
from glucofed_simulations.synthetic import generate_cohort
from tests.support.deployed import MARKER, SITES, enrol, wait_for_sites
from tests.support.records import write


@pytest.fixture(scope="module")
def patients():
    first, *others = generate_cohort(patients=6, days=5, seed=3)
    return [replace(first, patient=f"{MARKER}-id"), *others]


@pytest.fixture(scope="module")
def federation(patients, tmp_path_factory):
    """A coordinator and two sites as real processes, over TLS on loopback.

    The sites hold the first four patients.
    The marker stands in a patient's id, a file's name, and a file that cannot be parsed.
    """
    with LocalFederation(tmp_path_factory.mktemp("federation")) as federation:
        for number, name in enumerate(SITES):
            enrol(federation, name, patients[2 * number : 2 * number + 2])
        data = federation.root / "north-data"
        (data / "0.csv").rename(data / f"{MARKER}-file.csv")
        write(data / f"{MARKER}-broken.csv", f"time,glucose_mg_dl\n{MARKER}-cell,{MARKER}-value\n")
        federation.start(*SITES)
        wait_for_sites(federation, *SITES)
        yield federation
