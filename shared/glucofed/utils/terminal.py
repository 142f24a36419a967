"""What a command shows: results on stdout, progress and warnings on stderr."""

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TaskID, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars

from glucofed.utils.progress import LOGGER, Progress, as_entry

LINES_PER_STAGE = 5


def printable(text: str) -> str:
    """Text from a file or a file's name as one line, without the control characters that could drive a terminal."""
    return as_entry(text.replace("\n", r"\n"))


def warn(message: object) -> None:
    print(f"Warning: {as_entry(str(message))}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """The first `text_columns` columns are left-aligned, and the others right-aligned."""
    lines = [[printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (f"{cell:{'<' if index < text_columns else '>'}{widths[index]}}" for index, cell in enumerate(line))
        print("   ".join(cells).rstrip())


@contextmanager
def showing_progress() -> Iterator[None]:
    handler, level = _ProgressHandler(), LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        with handler.bars:
            yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


class _ProgressHandler(logging.Handler):
    """A bar for each stage on a terminal, and a few plain lines for each stage in a log."""

    def __init__(self) -> None:
        super().__init__()
        console = Console(stderr=True)
        stage, detail = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[detail]}"))
        columns = (stage, BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn(), detail)
        self.bars = Bars(*columns, console=console, disable=not console.is_terminal, redirect_stdout=False)
        self._tasks: dict[str, TaskID] = {}

    def emit(self, record: logging.LogRecord) -> None:
        progress = record.msg
        if not isinstance(progress, Progress):
            warn(record.getMessage())
        elif not self.bars.disable:
            stage = printable(progress.stage)
            if stage not in self._tasks:
                self._tasks[stage] = self.bars.add_task(stage, total=progress.total, detail="")
            self.bars.update(self._tasks[stage], completed=progress.done, detail=printable(progress.detail))
        elif (progress.done or progress.detail) and (progress.total - progress.done) % max(
            progress.total // LINES_PER_STAGE, 1
        ) == 0:
            print(progress, file=sys.stderr)


def log_to_stderr() -> None:
    """Log with a timestamp on every entry, as a service needs."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
