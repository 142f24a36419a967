"""Composing the Hydra groups in conf/ with `key=value` overrides."""

import re
from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import Any, cast

import yaml
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from glucofed.errors import GlucofedError, suggest

CONF_PACKAGE = "glucofed_conf"
# Paths, addresses and titles are taken as typed: Hydra's grammar would choke on a space, a comma or a bracket.
VERBATIM_SETTINGS = re.compile(r"data|out|ray\.address|columns\.\w+")


def group_options(group: str) -> list[str]:
    """The YAML entries of a group; empty if there is no such group."""
    folder = files(CONF_PACKAGE) / group
    if not group.isidentifier() or not folder.is_dir():
        return []
    return sorted(entry.name.removesuffix(".yaml") for entry in folder.iterdir() if entry.name.endswith(".yaml"))


def compose_settings(file: str, overrides: Sequence[str]) -> dict[str, Any]:
    """A file of conf/, named without its suffix, with the overrides applied and every reference resolved."""
    choices, changes, verbatim = [], [], {}
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals and not key.startswith("~"):
            raise GlucofedError(f"'{override}' is not a setting. Write settings as key=value, such as data=PATH.")
        if options := group_options(key):
            if value not in options:
                raise GlucofedError(f"Unknown {key} '{value}'. {suggest(value, options)}")
            choices.append(override)
        elif VERBATIM_SETTINGS.fullmatch(key):
            verbatim[key] = _unquoted(value)
        else:
            changes.append(override)

    known = {*_keys(_compose(file, choices))}
    for key in [*(change.partition("=")[0] for change in changes), *(key.partition(".")[0] for key in verbatim)]:
        if key not in known and not key.startswith(("+", "~")):
            raise GlucofedError(f"Unknown setting '{key}'. {suggest(key, _peers(key, known))}{_goes_with(key)}")

    settings = _compose(file, [*choices, *changes])
    for key, text in verbatim.items():
        parent, _, name = key.rpartition(".")
        (settings[parent] if parent else settings)[name] = text
    return settings


def _compose(file: str, overrides: list[str]) -> dict[str, Any]:
    # Hydra allows one search path per process, so that of a calling Hydra app is set aside meanwhile.
    callers_hydra = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_module(CONF_PACKAGE, version_base="1.3"):
            config: DictConfig = compose(file, overrides)
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except (HydraException, OmegaConfBaseException) as error:
        cause = str(error).partition("\n")[0]
        raise GlucofedError(f"Cannot apply the settings {' '.join(overrides)}: {cause}") from None
    finally:
        GlobalHydra.instance().hydra = callers_hydra


def _unquoted(text: str) -> str | None:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    return None if text in ("", "null") else text


def _keys(settings: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in settings.items():
        yield prefix + name
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{name}.")


def _goes_with(key: str) -> str:
    """The other entries of its group that have this setting, as a sentence."""
    group, _, name = key.partition(".")
    entries = {option: files(CONF_PACKAGE) / group / f"{option}.yaml" for option in group_options(group)}
    owners = [f"{group}={option}" for option, file in entries.items() if name in yaml.safe_load(file.read_text())]
    return f" It goes with {' or '.join(owners)}." if owners else ""


def _peers(key: str, known: set[str]) -> list[str]:
    """The settings that a misspelt key most likely stands for."""
    parent, _, name = key.rpartition(".")
    elsewhere = [other for other in known if other.endswith(f".{name}")]
    return elsewhere or [other for other in known if other.rpartition(".")[0] == parent] or list(known)
