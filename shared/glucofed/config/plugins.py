"""Models, strategies and readers from outside glucofed: registered by a program, or offered by an installed package.

Nothing that arrives in a message or a stored file can add one.
"""

import re
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pkgutil import resolve_name
from typing import Any, Literal

from pydantic_core import PydanticSerializationError, to_jsonable_python

from glucofed.errors import GlucofedError

Kind = Literal["model", "strategy", "reader"]
ENTRY_POINT_GROUPS: dict[Kind, str] = {
    "model": "glucofed.models",
    "strategy": "glucofed.strategies",
    "reader": "glucofed.readers",
}
# A name becomes part of settings, of the names of files and of audit logs.
NAME_PATTERN = r"[a-z][a-z0-9_]{0,39}"


@dataclass(frozen=True)
class Plugin:
    item: Any
    # Its entry in the group of conf/, as the YAML file would have it.
    entry: dict[str, Any] = field(default_factory=dict)
    # Tells one registration from the next.
    token: str = field(default_factory=secrets.token_hex)


REGISTERED: dict[tuple[Kind, str], Plugin] = {}


def register(kind: Kind, name: object, plugin: Plugin, taken: Collection[str] = ()) -> None:
    """A second call for a name replaces the first, so that a notebook's cell can be run again."""
    if not isinstance(name, str) or not re.fullmatch(NAME_PATTERN, name):
        raise GlucofedError(
            f"A {kind} needs a name of up to 40 small letters, digits and underscores that starts with a letter, "
            f"and {name!r} is none."
        )
    if name in taken:
        raise GlucofedError(f"There is a {kind} '{name}' already. Choose another name.")
    REGISTERED[kind, name] = plugin


def as_entry(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings travel and are stored as JSON."""
    try:
        return to_jsonable_python(settings)
    except PydanticSerializationError as error:
        raise GlucofedError(f"A setting must be a number, a text, or a list of those. {error}") from None


@contextmanager
def passing_registrations() -> Iterator[None]:
    """Undo what the block registers."""
    before = dict(REGISTERED)
    try:
        yield
    finally:
        REGISTERED.clear()
        REGISTERED.update(before)


def registered_for_training() -> dict[tuple[Kind, str], Plugin]:
    """The models and strategies that exist in this program alone."""
    return {key: each for key, each in REGISTERED.items() if key[0] != "reader" and key[1] not in installed(key[0])}


def plugin_names(kind: Kind) -> set[str]:
    return {name for own_kind, name in REGISTERED if own_kind == kind} | installed(kind).keys()


def find_plugin(kind: Kind, name: str) -> Plugin | None:
    """An installed package is imported only once its plugin is asked for."""
    if (kind, name) in REGISTERED or name not in installed(kind):
        return REGISTERED.get((kind, name))
    point = installed(kind)[name]
    try:
        item = point.load()
    except Exception as error:
        raise GlucofedError(
            f"The {kind} '{name}' is installed as {point.value}, which cannot be imported: "
            f"{type(error).__name__}: {error}"
        ) from error
    if (kind, name) not in REGISTERED:  # Its module may have registered it, with settings.
        # By name, since the functions that check a plugin belong to higher layers.
        resolve_name(f"glucofed:register_{kind}")(item, **({} if kind == "model" else {"name": name}))
    if (kind, name) not in REGISTERED:
        raise GlucofedError(f"{point.value} is installed as the {kind} '{name}', so it needs name = \"{name}\".")
    return REGISTERED[kind, name]


def installed(kind: Kind) -> dict[str, metadata.EntryPoint]:
    return entry_points()[kind]


@cache
def entry_points() -> dict[Kind, dict[str, metadata.EntryPoint]]:
    """Every installed package is looked at, so this is done once."""
    points = metadata.entry_points()
    return {
        kind: {point.name: point for point in points.select(group=group) if re.fullmatch(NAME_PATTERN, point.name)}
        for kind, group in ENTRY_POINT_GROUPS.items()
    }
