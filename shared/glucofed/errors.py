"""The errors that glucofed raises on purpose."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches

MAX_LISTED = 10


class GlucofedError(Exception):
    """A mistake in the input that the caller can correct. Its message names the cause and the remedy."""


class NoUsablePatientError(GlucofedError):
    def __init__(self, left_out: Mapping[str, str]) -> None:
        lines = [f"  {name}: {reason}" for name, reason in left_out.items()]
        more = [f"  and {len(lines) - 20} more"] if len(lines) > 20 else []
        super().__init__("\n".join(["No usable patient.", *lines[:20], *more]))


class RunFailedError(RuntimeError):
    """A run stopped for a reason other than its input, such as a site that did not answer."""


def suggest(given: str, known: Iterable[str]) -> str:
    """A sentence that points from a misspelt name to the right one."""
    names = sorted(known)
    if close := get_close_matches(given, names, n=1, cutoff=0.75):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."


def some_of(names: Sequence[str]) -> str:
    """The first few, for a message."""
    more = len(names) - MAX_LISTED
    return ", ".join(names[:MAX_LISTED]) + (f" and {more:,} more" if more > 0 else "")
