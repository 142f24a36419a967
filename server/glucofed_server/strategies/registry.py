"""The strategies that can be named. `--help` lists them, so this module imports none."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from glucofed.errors import suggest

if TYPE_CHECKING:
    from glucofed_server.strategies.base import Strategy

# Each value is a "module:Class" in this package. Each strategy also has a file in conf/strategy.
STRATEGIES = {
    "fedavg": "fedavg:FedAvg",
    "fedprox": "fedprox:FedProx",
    "fedavgm": "fedopt:FedAvgM",
    "fedadam": "fedopt:FedAdam",
    "fedyogi": "fedopt:FedYogi",
    "fedmedian": "robust:FedMedian",
    "fedtrimmedavg": "robust:FedTrimmedAvg",
}


def strategy_type(name: str) -> type["Strategy"]:
    if name not in STRATEGIES:
        raise ValueError(f"there is no strategy '{name}'. {suggest(name, STRATEGIES).removesuffix('.')}")
    return resolve_name(f"{__package__}.{STRATEGIES[name]}")
