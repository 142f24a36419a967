"""Progress as log records, so that it reaches a terminal, a notebook or a log file alike."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

LOGGER = logging.getLogger("glucofed")
CONTINUED = "  | "


def as_entry(text: str) -> str:
    """Text that cannot drive a terminal or pass for several entries of a log, whatever names it quotes."""
    escaped = "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)
    first, *further = escaped.split("\n")
    return "\n".join([first, *(CONTINUED + line.removeprefix(CONTINUED) for line in further)])


def _keep_to_one_entry(record: logging.LogRecord) -> bool:
    """A filter and not a formatter, so that it also holds for a program's own handlers, and where there is none."""
    if not isinstance(record.msg, Progress) and not record.getMessage().isprintable():
        record.msg, record.args = as_entry(record.getMessage()), ()
    if record.exc_info:
        record.exc_text = CONTINUED + as_entry(logging.Formatter().formatException(record.exc_info))
    return True


LOGGER.addFilter(_keep_to_one_entry)


@dataclass(frozen=True)
class Progress:
    stage: str
    done: int
    total: int
    detail: str = ""
    # At 60 minutes.
    validation_rmse_mg_dl: float | None = None

    def __str__(self) -> str:
        count = f"{self.done}/{self.total}" if self.total > 1 else "done" if self.done else "started"
        return as_entry(f"{self.stage}: {count} {self.detail}".rstrip())


@dataclass(frozen=True)
class RoundEnd:
    model: str
    number: int
    # The global model's, by horizon. A round with noise gives none.
    validation_rmse_mg_dl: dict[int, float]


_observers: list[Callable[[Progress], None]] = []
_round_observers: list[Callable[[RoundEnd], None]] = []


def report_round(end: RoundEnd) -> None:
    for observe in _round_observers:
        observe(end)


def report_progress(stage: str, done: int, total: int = 1, detail: str = "", rmse_mg_dl: float | None = None) -> None:
    progress = Progress(
        stage, done, total, detail if rmse_mg_dl is None else f"RMSE at 60 min {rmse_mg_dl:.1f}", rmse_mg_dl
    )
    for observe in _observers:
        observe(progress)
    LOGGER.info(progress)


def observing_progress(observe: Callable[[Progress], None]) -> AbstractContextManager[None]:
    """Unlike a log handler, this does not depend on the logger's level."""
    return _among(_observers, observe)


def observing_rounds(observe: Callable[[RoundEnd], None]) -> AbstractContextManager[None]:
    return _among(_round_observers, observe)


@contextmanager
def _among(observers: list[Any], observe: object) -> Iterator[None]:
    observers.append(observe)
    try:
        yield
    finally:
        observers.remove(observe)


@contextmanager
def without_progress() -> Iterator[None]:
    """Hide the progress of a run that is one of many. Its warnings still show."""

    def is_no_progress(record: logging.LogRecord) -> bool:
        return not isinstance(record.msg, Progress)

    LOGGER.addFilter(is_no_progress)
    try:
        yield
    finally:
        LOGGER.removeFilter(is_no_progress)


def warn_of_left_out(left_out: Mapping[str, str], warn: Callable[[str], None] = LOGGER.warning) -> None:
    for name, reason in left_out.items():
        warn(f"Left out {name}: {reason}")
