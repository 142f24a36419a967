import pandas as pd
import pytest

from glucofed import GlucofedError, read_cohort
from glucofed_simulations import generate_hospitals


def test_the_pooled_folder_holds_the_patients_of_all_three_hospitals(tmp_path):
    generate_hospitals(tmp_path, patients=2, days=1)
    pooled = pd.read_csv(tmp_path / "pooled" / "attributes.csv")
    assert list(read_cohort(tmp_path / "pooled" / "exports").timelines) == pooled.patient.tolist()
    assert pooled.site.tolist() == ["north", "north", "south", "south", "west", "west"]
    west = read_cohort(tmp_path / "west" / "exports").timelines
    assert list(west) == pd.read_csv(tmp_path / "west" / "attributes.csv").patient.tolist() == [*pooled.patient[4:]]
    assert all(timeline.synthetic for timeline in west.values())
    with pytest.raises(GlucofedError, match="new or empty folder"):
        generate_hospitals(tmp_path)
