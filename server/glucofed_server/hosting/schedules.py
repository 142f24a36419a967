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
# A skip that lies further ahead than this was dated by a wrong clock.
MAX_SKIP_AHEAD = timedelta(days=1)


class Skip(Settings):
    time: AwareDatetime
    reason: str


class RunAttempt(Settings):
    """At a run that has not finished."""

    run: str
    number: int
    # The earliest time for the next attempt, which doubles its distance each time.
    retry_at: AwareDatetime

    def is_due(self, now: datetime) -> bool:
        """A clock that is set back does not lengthen the pause."""
        return not timedelta(0) < self.retry_at - now <= pause_after(self.number)


def pause_after(attempt: int) -> timedelta:
    return RETRY_AFTER * 2 ** (attempt - 1)


class Schedule(Settings):
    cron: str
    timezone: str
    overrides: tuple[str, ...]
    # Every time of the cron expression up to this one has been run or skipped.
    done_until: AwareDatetime
    attempt: RunAttempt | None = None
    skips: tuple[Skip, ...] = ()

    @property
    def is_skipping(self) -> bool:
        return bool(self.skips) and self.skips[-1].time >= self.done_until

    def next_time(self) -> datetime | None:
        """CronSim is given no zone, since it repeats or misses times around a change of the clocks."""
        zone = ZoneInfo(self.timezone)
        walls = CronSim(self.cron, self.done_until.astimezone(zone).replace(tzinfo=None, fold=0))
        times = (_first_reached(wall, zone) for wall in walls)
        # In the second pass of a repeated hour, its later times are over too.
        return next((time for time in times if time.astimezone(UTC) > self.done_until), None)

    def is_due(self, now: datetime) -> bool:
        """Times that were missed count as one."""
        if self.attempt is not None:
            return self.attempt.is_due(now)
        return (time := self.next_time()) is not None and time <= now

    def listed(self) -> dict[str, Any]:
        time = self.next_time()
        return self.model_dump(mode="json", include={"cron", "timezone", "overrides", "skips"}) | {
            "next": time and time.isoformat(),
            "unfinished_run": self.attempt and self.attempt.run,
            "is_skipping": self.is_skipping,
        }


def _first_reached(wall: datetime, zone: ZoneInfo) -> datetime:
    """A time that comes twice counts the first time, and one that the clocks skip counts when they jump."""
    while wall.replace(tzinfo=zone).astimezone(UTC).astimezone(zone).replace(tzinfo=None) != wall:
        wall += timedelta(minutes=1)
    return wall.replace(tzinfo=zone)


class Schedules(Settings):
    format: Literal[1] = 1
    by_name: dict[str, Schedule]


@dataclass(frozen=True)
class ScheduleStore:
    file: Path

    def read(self) -> dict[str, Schedule]:
        return dict(Schedules.read_json(self.file).by_name) if self.file.exists() else {}

    def first_due(self, now: datetime) -> str | None:
        """An unfinished run goes first, since the sites keep few of them, and then whichever has waited longest."""
        schedules = self.read()
        for name, schedule in schedules.items():
            # Sites cannot connect to a clock that is far ahead. The skip must not stop the schedule until that date.
            if schedule.is_skipping and schedule.done_until > now + MAX_SKIP_AHEAD:
                self.update(name, done_until=now, skips=tuple(skip for skip in schedule.skips if skip.time < now))
        waiting = [name for name, schedule in schedules.items() if schedule.attempt] or list(schedules)
        due = (name for name in waiting if schedules[name].is_due(now))
        return min(due, key=lambda name: schedules[name].done_until, default=None)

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
