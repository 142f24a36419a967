"""The settings of a run."""

from tests.support.simulated_sites import run_config_of


def test_a_preset_can_have_settings_for_one_model_and_the_user_has_the_last_word():
    run_configs = [
        run_config_of("preset=fast", *more) for more in ([], ["model=lstm"], ["rounds=7", "strategy=fedavg"])
    ]
    assert [(run_config.rounds, run_config.model.settings.get("networks")) for run_config in run_configs] == [
        (3, 1),
        (10, None),
        (7, 1),
    ]
