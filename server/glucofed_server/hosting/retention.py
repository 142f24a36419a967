"""retention.json: how long the coordinator keeps the folders that it made in runs/."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.utils.files import remove
from glucofed.utils.progress import LOGGER
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.latest import LatestModels
from glucofed_server.hosting.run_list import write_run_list
from glucofed_server.training.run_folder import RESULTS, added_files


class Retention(Settings):
    """A run's folder stays for as long as either setting keeps it."""

    format: Literal[1] = 1
    # None keeps every folder.
    keep_days: int | None = Field(default=730, ge=1, le=36_500, strict=True)
    keep_runs: int = Field(default=50, ge=1, strict=True)


def remove_old_runs(folder: CoordinatorFolder) -> None:
    """Follows a run, which must not fail because of it."""
    try:
        with folder.one_run_at_a_time():
            expired = list(_expired(folder))
            for run, home in expired:
                folder.audit.record("removed", run=run)
                remove(home)
                LOGGER.info("Removed the old run folder %s, as %s says.", home, folder.retention_file.name)
            if expired:
                write_run_list(folder)
    except (GlucofedError, OSError) as error:
        LOGGER.warning("Old run folders stay until the next run: %s", error)


def _expired(folder: CoordinatorFolder) -> Iterator[tuple[str, Path]]:
    retention = Retention.read_json(folder.retention_file) if folder.retention_file.exists() else Retention()
    runs = folder.state.runs()
    starts = {run.id: datetime.fromisoformat(run.started) for run in runs if run.status == "finished"}
    if retention.keep_days is None or not starts:
        return
    # No run finishes unless the sites' clocks agree with this one. So a clock that jumps ahead ages nothing.
    limit = min(datetime.now(UTC), [*starts.values()][-1]) - timedelta(days=retention.keep_days)
    old = {run for run in [*starts][: -retention.keep_runs] if starts[run] < limit} - {*LatestModels(folder).runs()}
    # What an `out=` names stays, and so do the model and the settings from which a kept run or a schedule starts.
    named = [run.folder for run in runs if run.settings["out"]]
    named += [text for run in runs if run.id not in old for text in run.overrides]
    named += [text for schedule in folder.schedules.read().values() for text in schedule.overrides]
    paths = (Path(re.sub("^(start|config)=", "", text).strip("'\"")) for text in named)
    in_use = {part for path in paths for part in path.resolve().parts}
    for run in runs:
        # The stored path would lead a copy of the coordinator's folder to the original.
        home = folder.path / "runs" / Path(run.folder).name
        if run.id in old and home.name not in in_use and _holds_only_results(home):
            yield run.id, home


def _holds_only_results(home: Path) -> bool:
    """A link, or a file that the run did not write, is somebody's own."""
    is_folder = home.is_dir() and not home.is_symlink()
    return is_folder and not added_files(home) and all(entry.name in RESULTS for entry in home.iterdir())
