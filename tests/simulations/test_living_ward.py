"""`glucofed demo --ward`."""

import time

import pytest

from glucofed_simulations.local.living_ward import living_ward
from tests.support.commands import glucofed_cli


@pytest.mark.slow
def test_the_ward_is_live_has_needs_is_labelled_synthetic_and_moves_on():
    with living_ward() as living:

        def listed():
            return {each["patient"]: each for each in living.ward.client.get("/v1/patients").json()["patients"]}

        before, page = listed(), living.ward.client.get("/").text
        review = living.ward.client.get("/v1/review").json()["patients"]
        living.post_until(int(time.time()) + 290)
        after = listed()
    assert len(before) == 8 and {each["status"] for each in before.values()} == {"live"}
    assert all(words in page for words in ("Synthetic data", "Low now", "Very high", "Bed 8"))
    assert sum(after[name]["origin"] > each["origin"] for name, each in before.items()) >= 4
    assert len({row["group"] for row in review}) >= 4 and all(row["change"] for row in review)
    assert not living.ward.folder.exists()


def test_it_takes_no_data(tmp_path):
    assert "Leave out --data" in glucofed_cli("demo", "--ward", "--data", tmp_path).stderr
