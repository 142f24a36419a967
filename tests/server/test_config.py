"""The settings of a run."""

import yaml

from tests.support.paths import ROOT
from tests.support.simulated_sites import run_config_of


def test_a_preset_can_have_settings_for_one_model_and_the_user_has_the_last_word():
    general, for_mlp = (
        yaml.safe_load((ROOT / "conf" / "preset" / file).read_text())
        for file in ("fast.yaml", "for_model/fast_mlp.yaml")
    )
    assert len({general["rounds"], for_mlp["rounds"], 7}) == 3 and general["tune_steps"] != for_mlp["tune_steps"]
    run_configs = [
        run_config_of("preset=fast", *more) for more in ([], ["model=lstm"], ["rounds=7", "strategy=fedavg"])
    ]
    assert [(run_config.rounds, run_config.model.settings["tune_steps"]) for run_config in run_configs] == [
        (for_mlp["rounds"], for_mlp["tune_steps"]),
        (general["rounds"], general["tune_steps"]),
        (7, for_mlp["tune_steps"]),
    ]
