"""One turn of a schedule, in a process of its own: it starts a run, resumes one, or skips with a reason."""

import sys
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from glucofed.config.compose import compose_settings
from glucofed.deployment.children import exit_with_parent, until_stopped
from glucofed.deployment.enrolment import SITE_NAME
from glucofed.errors import GlucofedError, RunFailedError
from glucofed.records.options import find_zone
from glucofed.utils.progress import LOGGER, without_progress
from glucofed.utils.terminal import log_to_stderr
from glucofed_server.config import RunConfig
from glucofed_server.hosting import launch
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.retention import remove_old_runs
from glucofed_server.hosting.run_list import write_run_list
from glucofed_server.hosting.schedules import KEPT_SKIPS, MAX_ATTEMPTS, RunAttempt, Schedule, Skip, pause_after
from glucofed_server.hosting.state import RunRecord
from glucofed_server.training.run_folder import DRAFT, is_finished

LOOK_FOR_SITES_EVERY_S = 0.5


def add_schedule(folder: CoordinatorFolder, name: str, cron: str, overrides: Sequence[str], timezone: str) -> None:
    """The settings are checked now, and not at night."""
    if not SITE_NAME.fullmatch(name):
        raise GlucofedError(
            f"'{name}' cannot name a schedule. Use up to 63 letters, digits, dots, hyphens and underscores."
        )
    if launch.Destination.checked(_config(overrides)[1]).out is not None:
        raise GlucofedError("Each scheduled run gets its own folder in the coordinator's runs/. Leave out `out`.")
    # The service has another working directory.
    start = _config(overrides)[0].start
    stored = tuple(f"start={start}" if each.startswith("start=") else each for each in overrides)
    folder.schedules.add(name, cron, str(find_zone(timezone) or "UTC"), stored)
    folder.audit.record("scheduled", schedule=name, cron=cron, overrides=list(stored))


def take_turn(folder: CoordinatorFolder, name: str) -> None:
    schedule, began = folder.schedules.read().get(name), datetime.now(UTC)
    if schedule is None or not schedule.is_due(began):
        return
    # Whatever the clock does during the turn, the times that were due at its start are not due after it.
    schedule = schedule.model_copy(update={"done_until": max(schedule.done_until, began)})
    earlier = schedule.attempt
    run = next((each for each in folder.state.runs() if earlier and each.id == earlier.run), None)
    if run and run.status == "finished":
        folder.schedules.update(name, attempt=None)
        return
    if earlier and earlier.number >= MAX_ATTEMPTS:
        _skip(folder, name, schedule, f"Run {earlier.run} did not finish in {MAX_ATTEMPTS} attempts.")
        return
    run = run if run and _is_resumable(run) else None
    try:
        _await_quorum(folder, _config(schedule.overrides)[0])
    except GlucofedError as error:
        if run is None:
            _skip(folder, name, schedule, str(error))
            return
    with folder.one_run_at_a_time():
        _attempt(folder, name, schedule, run)
    remove_old_runs(folder)


def _attempt(folder: CoordinatorFolder, name: str, schedule: Schedule, unfinished: RunRecord | None) -> None:
    """The attempt is stored first, so that a kill at any later moment leads to another."""
    number, now = schedule.attempt.number + 1 if schedule.attempt else 1, datetime.now(UTC)
    run = unfinished or launch.new_run(folder, schedule.overrides, launch.new_id())
    attempt = RunAttempt(run=run.id, number=number, retry_at=now + pause_after(number))
    # A resumed run stands for its own time only, and not for one that has come since.
    progress = {} if unfinished else {"done_until": max(schedule.done_until, now)}
    folder.schedules.update(name, attempt=attempt, **progress)
    LOGGER.info("Schedule %s %s run %s.", name, "resumes" if unfinished else "starts", run.id)
    try:
        launch.carry_out(folder, run, resume=unfinished is not None)
    except (GlucofedError, RunFailedError) as error:
        # A run that has got nowhere twice is most likely refused, and would be again.
        if number < (MAX_ATTEMPTS if _is_resumable(run) else 2):
            raise
        _skip(folder, name, schedule, f"Run {run.id} failed. {' '.join(str(error).split())}")
        return
    folder.schedules.update(name, attempt=None)
    LOGGER.info("Run %s has finished.", run.id)


def _is_resumable(run: RunRecord) -> bool:
    """One that fails before its first model leaves nothing. A new run then has the sites read their data anew."""
    return Path(run.folder, DRAFT).exists() or is_finished(Path(run.folder))


def _config(overrides: Sequence[str]) -> tuple[RunConfig, dict[str, object]]:
    return RunConfig.from_config(compose_settings(launch.CONF_FILE, overrides))


def _await_quorum(folder: CoordinatorFolder, config: RunConfig) -> None:
    enrolled, deadline = folder.state.enrolled_sites(), time.monotonic() + config.wait_s
    needed = launch.quorum(config, enrolled.values())
    enrolled = {key: name for key, name in enrolled.items() if name not in config.hold_out}
    with folder.link() as link:
        while True:
            connected = {enrolled[key] for key in link.online_keys() & enrolled.keys()}
            remedies = {name: text for name, text in folder.state.incompatible_sites().items() if name in connected}
            usable, absent = connected - remedies.keys(), sorted({*enrolled.values()} - connected)
            if len(usable) >= needed:
                return
            if time.monotonic() > deadline or len(usable) + len(absent) < needed:
                causes = [*([f"Not connected: {', '.join(absent)}."] if absent else []), *remedies.values()]
                raise GlucofedError(
                    f"No quorum: the run needs {needed} sites, and has {len(usable)}. {' '.join(causes)}"
                )
            time.sleep(LOOK_FOR_SITES_EVERY_S)


def _skip(folder: CoordinatorFolder, name: str, schedule: Schedule, reason: str) -> None:
    now = max(schedule.done_until, datetime.now(UTC))
    LOGGER.warning("Schedule %s is skipped. %s", name, reason)
    folder.audit.record("skipped", schedule=name, reason=reason)
    skips = (*schedule.skips, Skip(time=now, reason=reason))[-KEPT_SKIPS:]
    folder.schedules.update(name, done_until=now, attempt=None, skips=skips)
    write_run_list(folder)


if __name__ == "__main__":
    exit_with_parent()
    log_to_stderr()
    try:
        with until_stopped(), without_progress():
            take_turn(CoordinatorFolder(Path(sys.argv[1])), sys.argv[2])
    except (GlucofedError, RunFailedError, OSError) as failure:
        LOGGER.error("Schedule %s: %s", sys.argv[2], failure)
        sys.exit(1)
