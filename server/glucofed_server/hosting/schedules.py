"""schedules.json: the runs that recur, and how far each has got."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Literal
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError
from pydantic import AwareDatetime

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, suggest
from glucofed.utils.files import locked

MAX_ATTEMPTS, RETRY_AFTER = 5, timedelta(seconds=20)
KEPT_SKIPS, LOCK_WAIT_S = 20, 10


class Skip(Settings):
    time: AwareDatetime
    reason: str


class Attempt(Settings):
    """At a run that has not finished."""

    run: str
    number: int
    # The earliest time for the next attempt, which doubles its distance each time.
    retry_at: AwareDatetime


class Schedule(Settings):
    cron: str
    timezone: str
    overrides: tuple[str, ...]
    # Every time of the cron expression up to this one has been run or skipped.
    done_until: AwareDatetime
    attempt: Attempt | None = None
    skips: tuple[Skip, ...] = ()

    def next_time(self) -> datetime | None:
        return next(CronSim(self.cron, self.done_until.astimezone(ZoneInfo(self.timezone))), None)

    def is_due(self, now: datetime) -> bool:
        """Times that were missed count as one."""
        if self.attempt is not None:
            return self.attempt.retry_at <= now
        return (time := self.next_time()) is not None and time <= now

    def listed(self) -> dict[str, Any]:
        time = self.next_time()
        return self.model_dump(mode="json", include={"cron", "timezone", "overrides", "skips"}) | {
            "next": time and time.isoformat(),
            "unfinished_run": self.attempt and self.attempt.run,
            "is_skipping": bool(self.skips) and self.skips[-1].time >= self.done_until,
        }


class Schedules(Settings):
    format: Literal[1] = 1
    by_name: dict[str, Schedule]


@dataclass(frozen=True)
class ScheduleStore:
    file: Path

    def read(self) -> dict[str, Schedule]:
        return dict(Schedules.read_json(self.file).by_name) if self.file.exists() else {}

    def add(self, name: str, cron: str, timezone: str, overrides: tuple[str, ...]) -> None:
        schedule = Schedule(
            cron=" ".join(cron.split()), timezone=timezone, overrides=overrides, done_until=datetime.now(UTC)
        )
        try:
            if len(cron.split()) != 5 or schedule.next_time() is None:
                raise CronSimError("it needs five fields, and a time that comes")
        except CronSimError as error:
            raise GlucofedError(
                f"'{cron}' is not a cron expression: {error}. '0 2 * * 0' is Sundays at 02:00."
            ) from None
        with self._changing() as schedules:
            if name in schedules:
                raise GlucofedError(f"There is a schedule '{name}' already. Remove it first.")
            schedules[name] = schedule

    def remove(self, name: str) -> None:
        with self._changing() as schedules:
            if schedules.pop(name, None) is None:
                raise GlucofedError(
                    f"There is no schedule '{name}'. {suggest(name, schedules) if schedules else ''}".strip()
                )

    def update(self, name: str, **changes: Any) -> None:
        """A schedule that was removed meanwhile stays removed."""
        with self._changing() as schedules:
            if name in schedules:
                schedules[name] = schedules[name].model_copy(update=changes)

    @contextmanager
    def _changing(self) -> Iterator[dict[str, Schedule]]:
        with locked(self.file.with_suffix(".lock"), "The schedules are being changed just now.", LOCK_WAIT_S):
            yield (schedules := self.read())
            Schedules(by_name=schedules).write_json(self.file)
