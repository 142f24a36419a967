"""Hydra's syntax for sweeps: `key=a,b`, `range(0,3)` and `glob(*)` stand for every combination of their values."""

import math
from collections.abc import Sequence
from itertools import islice, product

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob
from hydra.errors import HydraException

from glucofed.config.compose import VERBATIM_SETTINGS, check_overrides, group_options
from glucofed.errors import GlucofedError

MAX_RUNS = 1000
# Of the settings that are taken as typed, only these are split at commas.
SWEPT_PATHS = ("config", "data", "start")


def sweep(overrides: Sequence[str]) -> tuple[list[str], list[dict[str, str]]]:
    """The overrides that all runs share, and each run's own values. As in Hydra, the last key changes fastest."""
    check_overrides(overrides)
    last = {override.partition("=")[0]: override for override in overrides}
    values = {key: _values(override) for key, override in last.items()}
    swept = {key: each for key, each in values.items() if each is not None}
    if not 0 < (count := math.prod(map(len, swept.values()))) <= MAX_RUNS:
        raise GlucofedError(f"The sweep has {'no' if not count else f'more than the limit of {MAX_RUNS:,}'} runs.")
    shared = [override for key, override in last.items() if key not in swept]
    return shared, [dict(zip(swept, each, strict=True)) for each in product(*swept.values())]


def _values(override: str) -> list[str] | None:
    """None for an override that sweeps nothing."""
    key, equals, text = override.partition("=")
    if not equals or VERBATIM_SETTINGS.fullmatch(key):
        return text.split(",") if key in SWEPT_PATHS and "," in text and text[0] not in "'\"" else None
    try:
        parsed = OverridesParser.create().parse_override(override)
        if not parsed.is_sweep_override():
            return None
        if isinstance(pattern := parsed.value(), Glob):
            return pattern.filter(group_options(key))
        if not parsed.is_discrete_sweep():
            raise HydraException("list the values, since an interval has no end of them")
        return list(islice(parsed.sweep_string_iterator(), MAX_RUNS + 1))
    except HydraException as error:
        raise GlucofedError(f"Cannot sweep {override}: {str(error).partition(chr(10))[0]}") from None
