"""The settings that a search may try, named as they are after `model.`."""

import math
from collections.abc import Mapping
from typing import Any

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, suggest
from glucofed.models.spec import ModelSpec
from glucofed_server.config import PRESET_SETTINGS

BUDGETS = ("alone_steps", "tune_steps", "epochs")
# A search leaves these alone unless they are named: a larger budget is always better, and the rest are fractions.
FIXED = {
    *PRESET_SETTINGS,
    *("days", "weight_kg", "particles", "swarm_moves"),
    *("networks", "trees", "batch_size", "patch_steps", "momentum", "tune_share"),
}


class Range(Settings):
    """A range to search. If both ends are integers, only integers are tried."""

    low: int | float
    high: int | float
    log: bool = False


Space = dict[str, Range | list[Any]]


def checked_space(spec: ModelSpec, given: Mapping[str, Any], prefix: str) -> Space:
    space: Space = {}
    for name, among in _flat(given).items():
        if name not in (known := settings_of(spec)):
            raise GlucofedError(f"{prefix}{name}: {spec.name} has no such setting. {suggest(name, known)}")
        each = space[name] = among if isinstance(among, list) and among else _range(among, f"{prefix}{name}")
        for value in each if isinstance(each, list) else (each.low, each.high):
            with_values(spec, {name: value}).untrained(seed=0)
    return space


def usual_space(spec: ModelSpec) -> Space:
    """Around the given values: sizes from half to double, and rates from a quarter to fourfold."""

    def allowed(name: str, values: list[Any]) -> list[Any]:
        return [value for value in values if _is_valid(with_values(spec, {name: value}))]

    space: Space = {}
    for name, value in settings_of(spec).items():
        if name.rpartition(".")[2] in FIXED or isinstance(value, bool) or not value:
            continue
        if isinstance(value, int):
            space[name] = allowed(name, sorted({max(value // 2, 1), value, 2 * value}))
        elif isinstance(value, float):
            ends = allowed(name, [value * factor for factor in (0.25, 0.5, 1, 2, 4)])
            space[name] = Range(low=ends[0], high=ends[-1], log=True)
    return space


def settings_of(spec: ModelSpec) -> dict[str, Any]:
    members = {
        f"members.{each.name}.{name}": value for each in spec.members for name, value in settings_of(each).items()
    }
    return _flat(spec.settings) | members


def with_values(spec: ModelSpec, values: Mapping[str, Any]) -> ModelSpec:
    """A setting of an ensemble is also changed in any member that has it."""
    for name, value in values.items():
        head, _, rest = name.partition(".")
        if head == "members":
            member, _, setting = rest.partition(".")
            members = tuple(
                with_values(each, {setting: value}) if each.name == member else each for each in spec.members
            )
            spec = spec.model_copy(update={"members": members})
        else:
            spec = spec.changed(**{head: spec.settings[head] | {rest: value} if rest else value})
    return spec


def with_budget_share(spec: ModelSpec, share: float) -> ModelSpec:
    budgets = {name: math.ceil(share * spec.settings[name]) for name in BUDGETS if spec.settings.get(name)}
    return ModelSpec(
        name=spec.name,
        settings=spec.settings | budgets,
        members=tuple(with_budget_share(m, share) for m in spec.members),
    )


def _range(given: Any, name: str) -> Range:
    if isinstance(given, dict):
        among = Range.checked(given, f"{name}.")
        if among.low <= among.high and (among.low > 0 or not among.log):
            return among
    raise GlucofedError(f"Give {name} a list such as [16,32], or a range such as {{low:0.001,high:0.1,log:true}}.")


def _is_valid(spec: ModelSpec) -> bool:
    try:
        spec.untrained(seed=0)
    except GlucofedError:
        return False
    return True


def _flat(nested: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten nested settings to dotted names. A range counts as one value."""
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        if isinstance(value, dict) and not value.keys() & {"low", "high"}:
            flat |= {f"{name}.{inner}": each for inner, each in _flat(value).items()}
        else:
            flat[name] = value
    return flat
