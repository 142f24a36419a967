"""Imports that keep the command line quick."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def heavy_imports() -> Iterator[None]:
    """Pause garbage collection while torch or Ray load: they make a million objects that all stay alive.

    This changes the whole process, so it is for glucofed's own processes and not for library calls.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
