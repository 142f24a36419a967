"""progress.json: how far the run in progress has got, for `coordinator status`."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.utils.progress import Progress, observing_progress
from glucofed_server.hosting.folder import CoordinatorFolder


class RunProgress(Settings):
    format: Literal[1] = 1
    run: str
    phase: str = "Starting"
    # The rounds that are done, and the most that there can be. Other phases have none.
    round: int | None = None
    rounds: int | None = None
    # The latest at 60 minutes. A run with noise has none.
    validation_rmse_mg_dl: float | None = None


@contextmanager
def publishing_progress(folder: CoordinatorFolder, run: str) -> Iterator[None]:
    shown = RunProgress(run=run)

    def publish(progress: Progress) -> None:
        nonlocal shown
        rounds = {"round": progress.done, "rounds": progress.total} if progress.total > 1 else {}
        rmse = progress.validation_rmse_mg_dl or shown.validation_rmse_mg_dl
        shown = RunProgress(run=run, phase=progress.stage, validation_rmse_mg_dl=rmse, **rounds)
        with suppress(OSError):  # A run does not fail for the sake of its onlookers.
            shown.write_json(folder.progress_file)

    try:
        with observing_progress(publish):
            yield
    finally:
        folder.progress_file.unlink(missing_ok=True)


def progress_of(folder: CoordinatorFolder, run: str) -> dict[str, Any]:
    found = RunProgress(run=run)
    with suppress(GlucofedError):
        found = stored if (stored := RunProgress.read_json(folder.progress_file)).run == run else found
    return found.model_dump(exclude={"format"})
