"""`config=FILE`: an earlier run's config.yaml takes the place of the defaults."""

import json
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import yaml
from omegaconf import DictConfig, OmegaConf

from glucofed.errors import GlucofedError
from glucofed.utils.files import absolute
from glucofed.utils.progress import LOGGER

KEY, FILE_NAME, FORMAT = "config", "config.yaml", 1
MAX_BYTES, MAX_SETTINGS = 2**20, 20_000
# A file must not decide what is replaced, or to which cluster the patients are sent.
NEVER_TAKEN = ("out", "overwrite", "ray.address")
# Giving one of these puts the other aside.
EITHER = {"data": "synthetic.patients", "synthetic.patients": "data"}
# Under these, what the file lacks was taken away. Elsewhere it is newer than the file, and has its default.
COLLECTIONS = re.compile(r".*\.members|study\.space(\..*)?")
# Where the file names its entry of each group.
NAMED_BY = {"model": "name", "strategy": "name", "privacy": "mode"}
# The first of these settings that a file has tells which command wrote it.
COMMANDS = {"study": "glucofed study", "ray": "glucofed simulate", "min_sites": "glucofed coordinator run"}


@dataclass(frozen=True)
class EarlierRun:
    file: Path
    settings: dict[str, Any]

    @classmethod
    def read(cls, path: str) -> Self:
        """From a config.yaml, or the folder that holds it."""
        file = _file(path)
        if not file.is_file():
            raise GlucofedError(f"There is no {file}. Give config= a run folder, or its {FILE_NAME}.")
        try:
            if file.stat().st_size > MAX_BYTES:
                raise ValueError(f"it is over the limit of {MAX_BYTES // 2**20} MB")
            settings = yaml.safe_load(file.read_bytes())
            _check_plain(settings)
        except (yaml.YAMLError, ValueError) as error:
            raise GlucofedError(
                f"Cannot read {file}: {' '.join(str(error).split())}. Restore it from a copy."
            ) from None
        if not isinstance(settings, dict) or "format" not in settings:
            raise GlucofedError(f"{file} is not the {FILE_NAME} of a run, which begins with `format`.")
        if settings.pop("format") != FORMAT:
            raise GlucofedError(f"{file} has the format of another release. Upgrade glucofed to repeat that run.")
        return cls(file, settings)

    def entries(self) -> dict[str, str]:
        """Its choice in each group."""
        found = {group: self.settings.get(group) for group in NAMED_BY}
        return {group: str(own.get(NAMED_BY[group])) for group, own in found.items() if isinstance(own, dict)}

    def members(self) -> dict[str, str]:
        """The entry of each member of its model, by key."""
        found = self.settings["model"].get("members")
        named = found.items() if isinstance(found, dict) else ()
        return {key: str(own.get("name")) for key, own in named if isinstance(own, dict)}

    def check_fits(self, file: str, defaults: Collection[str], lists: Collection[str]) -> None:
        """`file` is the one in conf/ that gave the `defaults`."""
        theirs, ours = (_command(keys) for keys in (self.settings, defaults))
        study = _beside(self.file, "results.json").get("study")
        if theirs and (theirs != ours or (study and file != f"study/{study}")):
            command = f"{theirs} {study or 'NAME'}" if "study" in self.settings else theirs
            raise GlucofedError(f"{self.file} is of another command. Repeat it with `{command}`.")
        if unknown := sorted(self.settings.keys() - {*defaults, *lists}):
            raise GlucofedError(f"{self.file} has settings that this command lacks: {', '.join(unknown)}. Remove them.")
        # Every release has written these, and the last of them at the end.
        if not theirs or len(self.entries()) < len(NAMED_BY) or {"rounds", "server_momentum"} - self.settings.keys():
            raise GlucofedError(f"{self.file} is not complete. Restore it from a copy.")

    def merged(self, composed: dict[str, Any], given: Collection[str], lists: Collection[str]) -> DictConfig:
        """These settings, but for the `given` keys, which `composed` has with its references still open."""
        given = {*given, *NEVER_TAKEN, *(EITHER[key] for key in given if key in EITHER)}
        literal = OmegaConf.create(_escaped(self.settings))

        def merge(new: Any, old: Any, path: str) -> Any:
            if path in given:
                return new
            if not isinstance(new, dict) or not isinstance(old, dict):
                return new if _still_refers(literal, path, new) else _escaped(old)
            paths = {key: f"{path}.{key}".lstrip(".") for key in (*old, *new)}
            found = {}
            for key, own in paths.items():
                if key in old and key in new:
                    found[key] = merge(new[key], old[key], own)
                elif key in old and own not in given and not {path, own} & {*lists}:
                    found[key] = _escaped(old[key])
                elif key in new and (not COLLECTIONS.fullmatch(path) or _mentions(given, own)):
                    found[key] = new[key]
            return found

        self._check_paths(given)
        return OmegaConf.create(merge(composed, self.settings, ""))

    def _check_paths(self, given: Collection[str]) -> None:
        """A file of an earlier release has its paths as they were typed."""
        for key in sorted({"data", "attributes"} - {*given}):
            path = self.settings.get(key)
            if isinstance(path, str) and not re.fullmatch("<.*>", path) and not absolute(path).exists():
                raise GlucofedError(
                    f"{self.file} names {key}={path}, and there is no {absolute(path)}. Give {key}=PATH."
                )


def given_config(overrides: Sequence[str]) -> str | None:
    paths = [override.removeprefix(f"{KEY}=") for override in overrides if override.startswith(f"{KEY}=")]
    return unquoted(paths[-1]) if paths else None


def with_absolute_config(overrides: Sequence[str]) -> list[str]:
    """For overrides that are stored, and composed again from another working folder."""
    paths = ((override, given_config([override])) for override in overrides)
    return [f"{KEY}={absolute(path)}" if path else override for override, path in paths]


def warn_of_other_data(overrides: Sequence[str], data_sha256: str | None) -> None:
    """Call this before the results are published, since they may replace those of the repeated run."""
    path = given_config(overrides)
    earlier = path and (_beside(_file(path), "metrics.json") | _beside(_file(path), "results.json")).get("data_sha256")
    if earlier and data_sha256 and earlier != data_sha256:
        LOGGER.warning("The data is not the same as in the run of %s, so the results may differ.", path)


def unquoted(text: str) -> str | None:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    return None if text in ("", "null") else text


def _file(path: str) -> Path:
    return absolute(path) / FILE_NAME if absolute(path).is_dir() else absolute(path)


def _beside(file: Path, name: str) -> dict[str, Any]:
    """Empty if the settings were copied out of their run folder."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(file.with_name(name).read_bytes()))
    return {}


def _command(keys: Collection[str]) -> str | None:
    return next((command for key, command in COMMANDS.items() if key in keys), None)


def _check_plain(settings: Any) -> None:
    """YAML's aliases could make a small file endless."""
    waiting = [settings]
    for _ in range(MAX_SETTINGS):
        if not waiting:
            return
        value = waiting.pop()
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            waiting += value.values()
        elif isinstance(value, list):
            waiting += value
        elif not isinstance(value, str | int | float | None):
            raise ValueError(f"it holds a {type(value).__name__} that is no setting")
    raise ValueError(f"it has over {MAX_SETTINGS:,} values")


def _mentions(given: Collection[str], path: str) -> bool:
    return any(f"{key}.".startswith(f"{path}.") for key in given)


def _escaped(value: Any) -> Any:
    """So that `${...}` in the file stays text."""
    if isinstance(value, dict):
        return {key: _escaped(own) for key, own in value.items()}
    if isinstance(value, list):
        return list(map(_escaped, value))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _still_refers(literal: DictConfig, path: str, default: Any) -> bool:
    """Whether the default is a reference, such as ${local_steps}, that gives the file's value."""
    if not isinstance(default, str) or "${" not in default:
        return False
    trial = literal.copy()
    OmegaConf.update(trial, path, default)
    return OmegaConf.select(trial, path, throw_on_resolution_failure=False) == OmegaConf.select(literal, path)
