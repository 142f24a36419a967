"""What a command shows: results on stdout, progress and warnings on stderr."""

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TaskID, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.progress import Progress as Bars
from rich.table import Table
from rich.text import Text

from glucofed.utils.progress import LOGGER, Progress, as_entry

LINES_PER_STAGE = 5


def printable(text: str) -> str:
    """Text from a file or a file's name as one line, without the control characters that could drive a terminal."""
    return as_entry(text.replace("\n", r"\n"))


def warn(message: object) -> None:
    print(f"Warning: {as_entry(str(message))}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """The first `text_columns` columns are left-aligned, and the others right-aligned."""
    table = Table(box=None, padding=(0, 3, 0, 0), pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(Text(printable(title)), justify="left" if index < text_columns else "right")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    # Each row stays on one line, however narrow the terminal, so that scripts can read it.
    for line in Console(width=sys.maxsize).render_lines(table, pad=False):
        print("".join(segment.text for segment in line).rstrip())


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
        columns = (stage, BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn(), detail)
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
