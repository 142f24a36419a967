"""Feeding a run's config.yaml back."""

from pathlib import Path

import pandas as pd
import pytest

from glucofed.config.compose import compose_settings
from glucofed.config.repeat import warn_of_other_data
from glucofed.config.sweep import sweep
from glucofed.errors import GlucofedError
from glucofed_server.config import RunConfig, config_yaml
from tests.support.runs import simulate_in_process

STORED = Path(__file__).parents[2] / "release/stored"


@pytest.fixture
def saved(tmp_path):
    def save(*overrides, file="simulation", listed=None):
        (tmp_path / "config.yaml").write_text(config_yaml(compose_settings(file, overrides, listed)))
        return f"config={tmp_path}"

    return save


@pytest.mark.usefixtures("undrawn_charts")
@pytest.mark.slow
def test_a_repeated_run_has_the_same_forecasts_and_settings(default_run_folder, tmp_path):
    simulate_in_process(f"config={default_run_folder / 'config.yaml'}", f"out={tmp_path}")
    first, again = (pd.read_parquet(out / "predictions.parquet") for out in (default_run_folder, tmp_path))
    pd.testing.assert_frame_equal(first, again)
    first, again = ((out / "config.yaml").read_text().replace(str(out), "") for out in (default_run_folder, tmp_path))
    assert first == again


@pytest.mark.parametrize(
    ("first", "further"),
    [
        (["local_steps=3", "by=[sex,age_years:30:50]"], []),
        (["local_steps=3", "model.hidden_size=5"], ["local_steps=10"]),
        (["model.local_steps=3"], ["local_steps=7"]),
        (["local_steps=3", "privacy=dp", "privacy.epsilon=2"], ["model=lstm", "privacy.delta=1e-6"]),
        (["privacy=dp", "server_momentum=0.1"], ["privacy=secure", "strategy=fedavg"]),
        (
            ["model=ensemble", "~model.members.lstm", "+model@model.members.gru=gru"],
            ["local_steps=2"],
        ),
        (["model=ensemble"], ["~model.members.lstm", "+model@model.members.gru=gru"]),
        (["columns.glucose=${oc.env:HOME} \\${a}", "timezone=UTC"], ["columns.time=When"]),
    ],
)
def test_further_settings_act_as_if_added_to_the_first_command(saved, first, further):
    again = compose_settings("simulation", [*further, saved(*first)])
    replaced = {override.partition("=")[0] for override in further}
    kept = [override for override in first if override.partition("=")[0] not in replaced]
    assert again == compose_settings("simulation", [*kept, *further])


def test_a_member_that_was_added_can_be_changed(saved):
    overrides = [saved("model=ensemble", "+model@model.members.gru=gru"), "model.members.gru.hidden_size=2"]
    member = compose_settings("simulation", overrides)["model"]["members"]["gru"]
    assert (member["name"], member["hidden_size"]) == ("gru", 2)


def test_a_study_keeps_the_settings_of_the_models_that_it_still_lists(saved):
    config = saved("models.mlp.hidden_size=5", file="study/compare", listed={"models": ["arx", "mlp"]})
    models = compose_settings("study/compare", [config], {"models": ["mlp", "gru"]})["models"]
    assert list(models) == ["mlp", "gru"] and models["mlp"]["hidden_size"] == 5


def test_a_file_says_neither_where_results_go_nor_where_patients_are_sent(saved):
    config = saved("out=run", "overwrite=true", "ray.address=head:6379", "synthetic.patients=3")
    again = compose_settings("simulation", [config, "data=other"])
    assert not any((again["out"], again["overwrite"], again["ray"]["address"], again["synthetic"]["patients"]))


@pytest.mark.parametrize(
    "file", sorted(STORED.glob("*/**/config.yaml")), ids=lambda file: str(file.relative_to(STORED))
)
def test_the_files_of_earlier_releases_still_work(file, monkeypatch):
    monkeypatch.chdir(STORED / file.relative_to(STORED).parts[0])
    is_study = "\nstudy:" in file.read_text()
    kind = "study/compare" if is_study else "deployment" if "hub" in file.parts else "simulation"
    settings = compose_settings(kind, [f"config={file}"])
    assert f"\nrounds: {RunConfig.from_config(settings)[0].rounds}\n" in file.read_text()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: "", "is not the config.yaml of a run"),
        (lambda text: text[: text.index("\nmodel:")], "is not complete"),
        (lambda text: text + "]", "Cannot read"),
        (lambda text: text + "loop: &a [*a]", "over 20,000 values"),
        (lambda text: text + "seed: !!python/name:os.getcwd", "Cannot read"),
        (lambda text: text + "format: 2", "Upgrade glucofed"),
        (lambda text: text + "sede: 2", "lacks: sede"),
        (lambda text: text + "data: moved", "Give data=PATH"),
        (lambda text: text.replace("name: mlp", "name: own"), "Unknown model 'own'"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(saved, tmp_path, change, words):
    config, file = saved(), tmp_path / "config.yaml"
    file.write_text(change(file.read_text()))
    with pytest.raises(GlucofedError, match=words):
        compose_settings("simulation", [config])


def test_it_refuses_another_commands_file_and_a_preset(saved):
    with pytest.raises(GlucofedError, match="`glucofed simulate`"):
        compose_settings("deployment", [saved()])
    with pytest.raises(GlucofedError, match="`glucofed coordinator run`"):
        compose_settings("simulation", [saved(file="deployment")])
    with pytest.raises(GlucofedError, match="values of a preset"):
        compose_settings("simulation", [saved(), "preset=fast"])


def test_it_warns_only_if_the_data_is_known_to_differ(tmp_path, caplog):
    (tmp_path / "metrics.json").write_text('{"data_sha256": "a"}')
    for overrides, digest in (([f"config={tmp_path}"], "a"), ([f"config={tmp_path}"], None), ([], "b")):
        warn_of_other_data(overrides, digest)
    assert not caplog.text
    warn_of_other_data([f"config={tmp_path}/config.yaml"], "b")
    assert "The data is not the same" in caplog.text


def test_a_sweep_takes_a_file_and_a_list_of_attributes_whole():
    shared = ["config=my run (1)", "by=[sex,age_years:30:50]"]
    assert sweep([*shared, "seed=1,2"]) == (shared, [{"seed": "1"}, {"seed": "2"}])
    assert compose_settings("simulation", shared[1:])["by"] == ["sex", "age_years:30:50"]
