"""The keys that `simulate`, `coordinator run` and `study` take as overrides, and those of policy.yaml."""

import pytest
import yaml
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from glucofed_client import Site
from tests.release.pins import assert_kept, keys, pinned

GROUPS = ("model", "strategy", "privacy")
# The other defaults are matters of tuning, which a release may better.
FIXED_DEFAULTS = ("overwrite", "seed", "privacy.mode", "wait_s", "timeout_s")


@pytest.fixture(autouse=True)
def hydra():
    with initialize_config_module("glucofed_conf", version_base="1.3"):
        yield GlobalHydra.instance().config_loader()


def settings(file, *overrides):
    return OmegaConf.to_container(compose(file, list(overrides)))


@pytest.mark.parametrize(("command", "file"), [("simulate", "simulation"), ("coordinator run", "deployment")])
def test_a_run_keeps_its_settings(command, file):
    config = compose(file)
    defaults = {f"defaults {key} to {OmegaConf.select(config, key)}" for key in FIXED_DEFAULTS}
    found = {key for key in keys(OmegaConf.to_container(config)) if not key.startswith(("model.", "strategy."))}
    assert_kept("settings", found | {each for each in defaults if not each.endswith("None")}, f"{command}: ")


@pytest.mark.parametrize("group", GROUPS)
def test_every_option_of_a_group_keeps_its_name_and_settings(group, hydra):
    names = hydra.get_group_options(group)
    # All at once, since each composition takes a tenth of a second.
    options = settings("simulation", *(f"+{group}@options.{name}={name}" for name in names))["options"]
    facts = {*names, *(f"{name}: {key}" for name in names for key in keys(options[name], group))}
    assert_kept("settings", facts, f"{group}=")


def test_every_preset_keeps_its_name_and_settings(hydra):
    facts = set()
    for name in hydra.get_group_options("preset"):
        facts |= {name, *(f"{name}: {key}" for key in hydra.repository.load_config(f"preset/{name}").config)}
    assert_kept("settings", facts, "preset=")


def test_every_study_keeps_its_name_and_settings(hydra):
    shared, facts = keys(settings("simulation")), set()
    promised = {line.removeprefix("simulate: ") for line in pinned("settings")} & shared
    for name in hydra.get_group_options("study"):
        found = keys(settings(f"study/{name}"))
        facts |= {name, *(f"{name}: {key}" for key in found if key.startswith("study."))}
        facts |= {f"{name}: the settings of simulate"} if promised <= found else set()
    assert_kept("settings", facts, "study ")


def test_a_site_reads_every_key_of_its_policy(first):
    def finding(policy):
        file.write_text(yaml.safe_dump(policy))
        return next(each for each in Site(file.parent).check(data=False) if each["topic"] == "policy")

    file = first / "north/policy.yaml"
    policy = yaml.safe_load(file.read_text())
    assert (sound := finding(policy))["result"] == "ok", sound["text"]
    # A key that is read refuses nonsense, and one that is merely tolerated does not.
    assert_kept("policy", {key for key in policy if finding(policy | {key: {"no": "sense"}})["result"] == "failed"})
