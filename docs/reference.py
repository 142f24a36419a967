"""The parts of the manual that are generated, as Markdown: the Python names, the settings and the commands."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from typing import Any

import typer.main
import yaml

from glucofed.cli.main import build_app

CONF = Path(__file__).parents[1] / "conf"
PACKAGES = (
    "glucofed",
    "glucofed.models",
    "glucofed.features",
    "glucofed.strategies",
    "glucofed_simulations",
    "glucofed_server",
    "glucofed_client",
)
# Of these classes, only what your own code gives or calls is public.
MEMBERS = {
    "Client": "train, change_to",
    "EncoderForecaster": "encoder",
    "FedAvg": "client_update, server_update",
    "KnotNetwork": "knots",
    "LocalForecaster": "initial_parameters, fit, predict_change, with_parameters",
    "NetworkForecaster": "features, build",
    **dict.fromkeys(("EncoderSettings", "NetworkSettings", "Server", "Settings")),
}
# A setting that many files of conf/ have is explained in one of these only.
EXPLAINING_FILES = (
    "run",
    "preset/standard",
    "model/common/network",
    "strategy/fedavg",
    "strategy/fedavgm",
    "strategy/fedadam",
    "study/compare",
)
# A file in one of these folders holds the keys below the folder's name, as in model.hidden_size.
NESTED_GROUPS = ("model", "strategy", "privacy")


def python_names() -> str:
    """Every public name, from its docstring."""
    text = ""
    for package in map(import_module, PACKAGES):
        text += f"\n### `{package.__name__}`\n\n```{{eval-rst}}\n"
        for name in sorted(package.__all__, key=str.casefold):
            item, members = getattr(package, name), MEMBERS.get(name, "")
            kind = "autoclass" if isinstance(item, type) else "autofunction" if callable(item) else "py:data"
            text += f".. {kind}:: {package.__name__}.{name}\n"
            text += f"   :members: {members}\n\n" if kind == "autoclass" and members is not None else "\n"
        text += "```\n"
    return text


def commands() -> str:
    """What `--help` prints, for every command."""
    return "".join(_helps(typer.main.get_command(build_app()), "glucofed", parent=None))


def _helps(command: Any, name: str, parent: Any) -> Iterator[str]:
    context = command.context_class(command, info_name=name, parent=parent, terminal_width=80)
    yield f"\n### `{context.command_path}`\n\n```text\n{command.get_help(context)}\n```\n"
    for child_name, child in getattr(command, "commands", {}).items():
        if not child.hidden:
            yield from _helps(child, child_name, context)


@dataclass(frozen=True)
class Setting:
    key: str
    default: str
    meaning: str


def settings(title: str, *patterns: str) -> str:
    """A section for the matching files of conf/, each with its opening comment and a table of its settings."""
    explained = {
        setting.key: setting.meaning
        for name in EXPLAINING_FILES
        for setting in _settings_in(CONF / f"{name}.yaml")
        if setting.meaning
    }
    text = f"\n## {title}\n"
    for file in (file for pattern in patterns for file in sorted(CONF.glob(f"{pattern}.yaml"))):
        text += f"\n### `{file.relative_to(CONF).with_suffix('')}`\n\n{_introduction(file)}\n\n"
        rows = ""
        for setting in _settings_in(file):
            reference = re.fullmatch(r"\$\{\.*(\w+)\}", setting.default)
            default = f"that of `{reference[1]}`" if reference else f"`{setting.default}`"
            meaning = setting.meaning or explained.get(reference[1] if reference else setting.key, "")
            rows += f"| `{setting.key}` | {default} | {meaning} |\n"
        if rows:
            text += f"| Setting | Default | Meaning |\n|---|---|---|\n{rows}"
    return text


def _opening_comment(file: Path) -> list[str]:
    return list(takewhile(lambda line: line.startswith("#"), file.read_text(encoding="utf-8").splitlines()))


def _introduction(file: Path) -> str:
    comment = "\n".join(line[2:] for line in _opening_comment(file) if "@package" not in line)
    included = []
    for entry in yaml.safe_load(file.read_text(encoding="utf-8")).get("defaults", ()):
        if isinstance(entry, dict):
            ((group, option),) = entry.items()
            included.append(f"{group.split()[-1].lstrip('/').partition('@')[0]}/{option}")
        elif entry != "_self_":
            included.append(entry.lstrip("/").partition("@")[0])
    names = ", ".join(f"`{name}`" for name in included)
    return f"{comment}\n\nIt includes {names}." if included else comment


def _settings_in(file: Path) -> Iterator[Setting]:
    """A setting's meaning is the comment after it, or else that on the line above."""
    text = file.read_text(encoding="utf-8")
    lines = ["", *text.splitlines()]  # So that line n of the file is at place n, counting from 1.
    first_line = len(_opening_comment(file)) + 1

    def walk(mapping: yaml.MappingNode, prefix: str) -> Iterator[Setting]:
        for key, value in mapping.value:
            if key.value in ("defaults", "name", "mode"):
                continue
            if isinstance(value, yaml.MappingNode) and not value.flow_style:
                yield from walk(value, f"{prefix}{key.value}.")
                continue
            line = key.start_mark.line + 1
            above = lines[line - 1].strip() if line > first_line else ""
            meaning = lines[line].partition("  # ")[2] or (above[2:] if above.startswith("#") else "")
            default = " ".join(text[value.start_mark.index : value.end_mark.index].split())
            yield Setting(prefix + key.value, default, meaning)

    group = file.relative_to(CONF).parts[0]
    return walk(yaml.compose(text), f"{group}." if group in NESTED_GROUPS else "")
