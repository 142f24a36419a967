"""Composing the Hydra groups in conf/ with `key=value` overrides."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from glucofed.config.own_models import own_models_folder
from glucofed.config.plugins import Kind, find_plugin, plugin_names
from glucofed.config.repeat import KEY, EarlierRun, given_config, unquoted
from glucofed.errors import GlucofedError, suggest

CONF_PACKAGE = "glucofed_conf"
WITH_LISTED = "glucofed_with_listed"
# A study may list several entries of a group. Their settings are then under this key, as in `models.lstm`.
LISTS = {"models": "model", "strategies": "strategy"}
Listed = Mapping[str, Sequence[str]]
# Paths, addresses and titles are taken as typed: Hydra's grammar would choke on a space, a comma or a bracket.
VERBATIM_SETTINGS = re.compile(r"config|data|attributes|out|start|tensorboard|mlflow|ray\.address|columns\.\w+")
# These settings can be given even though no YAML file lists them.
OPEN_SETTINGS = re.compile(r"study\.space\.[\w.]+|(strategy|strategies\.\w+)\.options\.\w+")
PLUGIN_GROUPS: tuple[Kind, ...] = ("model", "strategy")


def group_options(group: str) -> list[str]:
    """The entries of a group; empty if there is no such group."""
    return sorted({*_entries(group), *(plugin_names(group) if group in PLUGIN_GROUPS else ())})


def compose_settings(file: str, overrides: Sequence[str], listed: Listed | None = None) -> dict[str, Any]:
    """A file of conf/, named without its suffix, with the overrides applied and every reference resolved.

    `listed` names further entries to add, by their key in `LISTS`. With `config=FILE` among the overrides, that file's
    settings take the place of the defaults.
    """
    check_overrides(overrides)
    added = tuple((key, _option(LISTS[key], name)) for key, names in (listed or {}).items() for name in names)
    choices, changes, verbatim = [], [], {}
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals and not key.startswith("~"):
            raise GlucofedError(f"'{override}' is not a setting. Write settings as key=value, such as data=PATH.")
        if group_options(key):
            choices.append(f"{key}={_option(key, value)}")
        elif OPEN_SETTINGS.fullmatch(key):
            changes.append(f"++{override}")
        elif VERBATIM_SETTINGS.fullmatch(key):
            verbatim[key] = unquoted(value)
        else:
            changes.append(override)

    verbatim.pop(KEY, None)
    path, given = given_config(overrides), [override.lstrip("+~").partition("=")[0] for override in overrides]
    earlier = None if path is None else EarlierRun.read(path)
    if earlier:
        choices = [*_earlier_choices(earlier, file, given), *choices]
    known = {*_keys(_resolved(file, choices, added)), KEY}
    for key in [*(change.partition("=")[0] for change in changes), *(key.partition(".")[0] for key in verbatim)]:
        if key not in known and not key.startswith(("+", "~")):
            raise GlucofedError(f"Unknown setting '{key}'. {suggest(key, _similar_keys(key, known))}{_goes_with(key)}")

    # A group's entry can be put anywhere, as in `+model@model.members.gru=gru`.
    settings = _resolved(file, [*choices, *changes], added, earlier, [key.rpartition("@")[2] for key in given])
    for key, text in verbatim.items():
        parent, _, name = key.rpartition(".")
        (settings[parent] if parent else settings)[name] = text
    return settings


def check_overrides(overrides: Sequence[object]) -> None:
    if wrong := [each for each in overrides if not isinstance(each, str)]:
        raise GlucofedError(
            f"A setting is a text such as 'model=lstm', and not a {type(wrong[0]).__name__}. "
            "Give a DataFrame by name, as data=frame."
        )


def _entries(group: str) -> dict[str, Traversable]:
    folder = files(CONF_PACKAGE) / group
    if not group.isidentifier() or not folder.is_dir():
        return {}
    entries = {entry.name.removesuffix(".yaml"): entry for entry in folder.iterdir() if entry.name.endswith(".yaml")}
    return {**_own_entries(), **entries} if group == "model" else entries


def _own_entries() -> dict[str, Path]:
    return {file.stem: file for file in folder.glob("*.yaml")} if (folder := own_models_folder()) else {}


def _option(group: str, name: str) -> str:
    if name not in (options := group_options(group)):
        raise GlucofedError(f"Unknown {group} '{name}'. {suggest(name, options)}")
    return name


def _earlier_choices(earlier: EarlierRun, file: str, given: Sequence[str]) -> list[str]:
    """The entries that it was composed from, with any members that were added to an ensemble."""
    if "preset" in given:
        raise GlucofedError("config= already has the values of a preset. Change them one by one, as rounds=10.")
    choices = [f"{group}={_option(group, name)}" for group, name in earlier.entries().items() if group not in given]
    defaults = _resolved(file, choices, ())
    earlier.check_fits(file, defaults, LISTS)
    members = {} if "model" in given else earlier.members()
    further = [key for key in members if key not in defaults["model"].get("members", ())]
    return [*choices, *(f"+model@model.members.{key}={_option('model', members[key])}" for key in further)]


def _resolved(
    file: str,
    overrides: list[str],
    added: tuple[tuple[str, str], ...],
    earlier: EarlierRun | None = None,
    given: Sequence[str] = (),
) -> dict[str, Any]:
    try:
        outside = tuple(_outside_entries([*overrides, *(name for _, name in added)]))
        config = _composed(file, tuple(overrides), added, outside)
        if earlier:
            config = earlier.merged(cast(dict[str, Any], OmegaConf.to_container(config)), given, LISTS)
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except yaml.YAMLError as error:
        raise GlucofedError(f"Cannot read a model's settings: {' '.join(str(error).split())}") from None
    except (HydraException, OmegaConfBaseException) as error:
        cause = str(error).partition("\n")[0]
        cause += ". To try each value, use `glucofed simulate --multirun`." * cause.startswith("Ambiguous value")
        raise GlucofedError(f"Cannot apply the settings {' '.join(overrides)}: {cause}") from None


def _outside_entries(mentions: Sequence[str]) -> Iterator[tuple[str, str, str]]:
    """The group, name and text of each entry that is not in conf/. A plugin counts only if it is mentioned."""
    for name, file in _own_entries().items():
        yield "model", name, file.read_text(encoding="utf-8")
    words = {word for mention in mentions for word in re.findall(r"\w+", mention)}
    for kind in PLUGIN_GROUPS:
        for name in sorted(words & plugin_names(kind) - _entries(kind).keys()):
            if plugin := find_plugin(kind, name):
                yield kind, name, OmegaConf.to_yaml(plugin.entry)


@lru_cache(maxsize=256)
def _composed(
    file: str,
    overrides: tuple[str, ...],
    added: tuple[tuple[str, str], ...],
    outside_entries: tuple[tuple[str, str, str], ...],
) -> DictConfig:
    """Hydra is slow, so results are cached. A user may edit their own entries, so their content is part of the key."""
    # Hydra allows one search path per process, so that of a calling Hydra app is set aside meanwhile.
    callers_hydra = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        store = ConfigStore.instance()
        for group, name, text in outside_entries:
            store.store(name, OmegaConf.create(text), group=group)
        if added:
            entries = [{f"{LISTS[key]}@{key}.{name}": name} for key, name in added]
            store.store(WITH_LISTED, {"defaults": [file, *entries]})
        with initialize_config_module(CONF_PACKAGE, version_base="1.3"):
            return compose(WITH_LISTED if added else file, list(overrides))
    finally:
        GlobalHydra.instance().hydra = callers_hydra


def _keys(settings: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in settings.items():
        yield prefix + name
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{name}.")


def _goes_with(key: str) -> str:
    """Return a sentence that names the options of the key's group that do have this setting."""
    group, _, name = key.partition(".")
    entries = sorted(_entries(group).items())
    owners = [f"{group}={option}" for option, file in entries if name in (yaml.safe_load(file.read_text()) or ())]
    return f" It goes with {' or '.join(owners)}." if owners else ""


def _similar_keys(key: str, known: set[str]) -> list[str]:
    """The settings that a misspelt key most likely stands for."""
    parent, _, name = key.rpartition(".")
    elsewhere = [other for other in known if other.endswith(f".{name}")]
    return elsewhere or [other for other in known if other.rpartition(".")[0] == parent] or list(known)


def flattened(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Each value under the key by which it is overridden, such as `model.batch_size`."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        flat |= flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat
