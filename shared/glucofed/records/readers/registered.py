"""Readers from outside glucofed. Each turns a file into a DataFrame, which is then read like any other."""

from collections.abc import Callable
from typing import TypeVar

import pandas as pd

from glucofed.config.plugins import Plugin, find_plugin, plugin_names, register
from glucofed.errors import GlucofedError
from glucofed.records.tables.frame import frame_source
from glucofed.records.tables.source import Source

Reader = TypeVar("Reader", bound=Callable[[str, bytes], pd.DataFrame | None])


def register_reader(reader: Reader, name: str | None = None) -> Reader:
    """Teach glucofed a format of files, in this program. Registered readers are asked before the built-in ones.

    Args:
        reader: A function that takes a file's path, as text, and its content, as bytes. It returns `None` if the file
            is not of its format, and otherwise a DataFrame such as `read_patient` takes. It is returned, so this
            works as a decorator.
        name: The name under which `inspect` shows the format. Without one, it is the function's.
    """
    if not callable(reader):
        raise GlucofedError(f"A reader is a function of a file's path and content, and {reader!r} is none.")
    register("reader", name or getattr(reader, "__name__", "").strip("_"), Plugin(reader))
    return reader


def converted(source: Source) -> tuple[str, Source] | None:
    """The name of the first reader that knows the file, and what it has made of it."""
    for name in sorted(plugin_names("reader")):
        plugin = find_plugin("reader", name)
        assert plugin is not None
        try:
            frame = plugin.item(source.name, source.data)
        except Exception as error:
            raise source.error(f"the reader '{name}' failed: {type(error).__name__}: {error}") from error
        if isinstance(frame, pd.DataFrame):
            return name, frame_source(frame, source.name)
        if frame is not None:
            raise source.error(f"the reader '{name}' gave a {type(frame).__name__}, and not a DataFrame or None.")
    return None
