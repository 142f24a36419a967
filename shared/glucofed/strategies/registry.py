"""The strategies that can be named. `--help` lists them, so this module imports none."""

from copy import deepcopy
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, TypeVar

from glucofed.errors import GlucofedError, suggest

if TYPE_CHECKING:
    from glucofed.strategies.base import Strategy

Given = TypeVar("Given")

# Each value is a "module:Class" in this package. Each strategy also has a file in conf/strategy.
STRATEGIES = {
    "fedavg": "fedavg:FedAvg",
    "fedprox": "fedprox:FedProx",
    "fedavgm": "fedopt:FedAvgM",
    "fedadam": "fedopt:FedAdam",
    "fedyogi": "fedopt:FedYogi",
    "fedmedian": "robust:FedMedian",
    "fedtrimmedavg": "robust:FedTrimmedAvg",
    "ditto": "ditto:Ditto",
    "fedper": "fedper:FedPer",
    "scaffold": "scaffold:Scaffold",
    "flower": "flower:Flower",
}
# Those that a site has to allow, since they change what it computes.
WITH_CLIENT_PART = ("fedprox", "ditto", "fedper", "scaffold")


def register_strategy(strategy: Given, name: str, **settings: Any) -> Given:
    """Make a strategy available as `strategy=NAME`, in this program and in the simulations that it starts.

    Args:
        strategy: A subclass of `glucofed.strategies.FedAvg`, or a strategy of `flwr.serverapp.strategy`, either as a
            class or as an instance. It is returned.
        name: The name by which it is chosen.
        **settings: Values for its fields, or the arguments of a Flower strategy's class.
    """
    from flwr.serverapp import strategy as flower

    from glucofed.config.plugins import Plugin, as_entry, register
    from glucofed.strategies.fedavg import FedAvg
    from glucofed.strategies.flower import Plugged

    given: Any = strategy
    kind: Any
    if isinstance(given, flower.Strategy) or (isinstance(given, type) and issubclass(given, flower.Strategy)):
        make = given if isinstance(given, type) else lambda: deepcopy(given)
        kind, settings = type("Plugged", (Plugged,), {"make": make, "__module__": __name__}), {"options": settings}
    elif not (isinstance(kind := given, type) and issubclass(kind, FedAvg)):
        raise GlucofedError(
            f"A strategy is a subclass of glucofed.strategies.FedAvg, or one of flwr.serverapp.strategy, and "
            f"{strategy!r} is neither."
        )
    entry = as_entry(kind.defaults() | settings | {"name": name})
    kind.checked(entry, "strategy.")
    register("strategy", name, Plugin(kind, entry), taken=STRATEGIES)
    return strategy


def strategy_names() -> list[str]:
    from glucofed.config.plugins import plugin_names

    return sorted({*STRATEGIES, *plugin_names("strategy")})


def strategy_of(settings: Any) -> "Strategy":
    """Raises ValueError if there is no such strategy, or it has other settings."""
    from glucofed.config.plugins import find_plugin

    if not isinstance(settings, dict):
        raise ValueError("a strategy needs a name and settings")
    if (name := str(settings.get("name"))) in STRATEGIES:
        return resolve_name(f"{__package__}.{STRATEGIES[name]}").model_validate(settings)
    if not (plugin := find_plugin("strategy", name)):
        raise ValueError(f"there is no strategy '{name}'. {suggest(name, strategy_names()).removesuffix('.')}")
    return plugin.item.model_validate(settings)
