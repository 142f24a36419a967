"""Imports that keep the command line quick: names that load on first use, and heavy libraries without waste."""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any


def loader(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's `__getattr__`, given the module within it that defines each name."""

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return load


@contextmanager
def heavy_imports() -> Iterator[None]:
    """For a process of our own. They make a million lasting objects, which the collector would search over and over."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
