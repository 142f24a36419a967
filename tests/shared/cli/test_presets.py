"""What the presets make of the settings."""

import pytest
import yaml

from glucofed.config.compose import compose_settings, group_options
from tests.support.paths import ROOT


def test_the_file_of_mlp_shows_the_values_that_a_default_run_uses():
    own, shared = (yaml.safe_load((ROOT / f"conf/model/{name}.yaml").read_text()) for name in ("mlp", "common/encoder"))
    written = shared | own
    del written["defaults"]
    values = {key: value for key, value in written.items() if not str(value).startswith("${")}
    assert values.items() <= compose_settings("simulation", [])["model"].items()


@pytest.mark.parametrize("preset", ["fast", "quick", "paper"])
def test_a_study_gives_a_listed_mlp_the_settings_of_its_main_one(preset):
    settings = compose_settings("study/compare", [f"preset={preset}"], {"models": ["mlp"]})
    assert settings["models"]["mlp"] == settings["model"]


@pytest.mark.parametrize("study", group_options("study"))
def test_every_study_takes_the_preset_for_a_paper(study):
    assert compose_settings(f"study/{study}", ["preset=paper"])["max_windows"] == 10_000
