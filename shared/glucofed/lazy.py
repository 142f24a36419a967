"""Public names that load on first use, which keeps the command line quick."""

import atexit
import gc
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from typing import Any

YOUNG_OBJECTS = 200_000


def loader(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's `__getattr__`, given the module within it that defines each name."""

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return load


@cache
def collect_garbage_rarely() -> None:
    """For a process of our own. Imports make a million objects, which Python would search again and again."""
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)
