"""Progress as log records, so that it reaches a terminal, a notebook or a log file alike."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

LOGGER = logging.getLogger("glucofed")


@dataclass(frozen=True)
class Progress:
    stage: str
    done: int
    total: int
    detail: str = ""

    def __str__(self) -> str:
        count = f"{self.done}/{self.total}" if self.total > 1 else "done" if self.done else "started"
        return f"{self.stage}: {count} {self.detail}".rstrip()


def report_progress(stage: str, done: int, total: int = 1, detail: str = "") -> None:
    LOGGER.info(Progress(stage, done, total, detail))


@contextmanager
def without_progress() -> Iterator[None]:
    """For a run that is one of many. Its warnings still show."""

    def is_no_progress(record: logging.LogRecord) -> bool:
        return not isinstance(record.msg, Progress)

    LOGGER.addFilter(is_no_progress)
    try:
        yield
    finally:
        LOGGER.removeFilter(is_no_progress)
