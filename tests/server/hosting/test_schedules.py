"""Each due time runs once, whatever the clocks do."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from glucofed_server.hosting import scheduled_run
from glucofed_server.hosting.schedules import RunAttempt, Schedule, pause_after

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
# Changes of an hour, of half an hour, of two hours, at midnight, and at a quarter to the hour.
CHANGES = {
    "Europe/Berlin": ("2026-03-29T01:00Z", "2026-10-25T01:00Z"),
    "America/New_York": ("2026-03-08T07:00Z", "2026-11-01T06:00Z"),
    "Australia/Lord_Howe": ("2026-10-03T15:30Z", "2026-04-04T15:00Z"),
    "Antarctica/Troll": ("2026-03-29T01:00Z", "2026-10-25T01:00Z"),
    "America/Havana": ("2026-03-08T05:00Z", "2026-11-01T05:00Z"),
    "America/Santiago": ("2026-09-06T04:00Z", "2026-04-05T03:00Z"),
    "Pacific/Chatham": ("2026-09-26T14:00Z", "2026-04-04T14:00Z"),
}


def first_reached(zone, start, end):
    """Watches the zone's clock, and notes when it first shows each time, or jumps past it."""
    found, step = {}, 5 * MINUTE
    reached = start.astimezone(zone).replace(tzinfo=None)
    for instant in (start + number * step for number in range(1, (end - start) // step)):
        while reached < instant.astimezone(zone).replace(tzinfo=None):
            reached += step
            found[reached] = instant
    return found


@pytest.mark.parametrize(("zone", "change"), [(zone, change) for zone, both in CHANGES.items() for change in both])
def test_after_a_start_at_any_moment_the_next_time_is_the_first_that_is_still_to_come(zone, change):
    rng, change = random.Random(0), datetime.fromisoformat(change)
    instants = first_reached(ZoneInfo(zone), change - 30 * HOUR, change + 30 * HOUR)
    near = [wall for wall, instant in instants.items() if abs(instant - change) <= 2 * HOUR]
    for _ in range(300):
        wall = rng.choice(near)
        minute, hour = rng.choice([wall.minute, "*/20"]), rng.choice([wall.hour, "*"])
        minutes, hours = (0, 20, 40) if minute == "*/20" else [minute], range(24) if hour == "*" else [hour]
        started = change + rng.choice([MINUTE * 5 * rng.randint(-24, 24), HOUR * rng.uniform(-26, 3)])
        schedule = Schedule(cron=f"{minute} {hour} * * *", timezone=zone, overrides=(), done_until=started)
        expected = next(
            at for time, at in instants.items() if at > started and time.minute in minutes and time.hour in hours
        )
        assert schedule.is_due(expected) and not schedule.is_due(expected - timedelta(microseconds=1)), schedule


@pytest.fixture
def clock(hub, monkeypatch):
    """Its readings are used up in turn, and the last one stays. A run takes no time, and needs no sites."""

    class Clock(datetime):
        readings, runs = (), 0

        @classmethod
        def now(cls, zone):
            time, cls.readings = cls.readings[0], cls.readings[1:] or cls.readings
            return time

    def carry_out(folder, run, resume):
        Clock.runs += 1

    monkeypatch.setattr(scheduled_run, "datetime", Clock)
    monkeypatch.setattr(scheduled_run, "_await_quorum", lambda folder, config: None)
    monkeypatch.setattr(scheduled_run.launch, "carry_out", carry_out)
    hub.schedules.add("nightly", "30 2 * * *", "Europe/Berlin", ())
    hub.schedules.update("nightly", done_until=DUE - 12 * HOUR)
    return Clock


# The first 02:30 of that night.
DUE = datetime(2026, 10, 25, 0, 30, tzinfo=UTC)


def serve(hub, clock, *readings):
    clock.readings = readings
    if hub.schedules.first_due(readings[0]):
        scheduled_run.take_turn(hub, "nightly")


def test_a_late_start_in_the_repeated_hour_runs_once(hub, clock):
    for minutes in range(45, 120):
        serve(hub, clock, DUE + minutes * MINUTE)
    assert clock.runs == 1 and hub.schedules.read()["nightly"].next_time().astimezone(UTC) == DUE + 25 * HOUR


def test_a_clock_that_is_set_back_during_a_turn_or_after_it_repeats_no_run(hub, clock):
    serve(hub, clock, DUE, DUE - HOUR)
    for hours in (-72, -1, 0, 1, 24):
        serve(hub, clock, DUE + hours * HOUR)
    assert clock.runs == 1
    serve(hub, clock, DUE + 500 * HOUR)
    serve(hub, clock, DUE + 500 * HOUR)
    assert clock.runs == 2


def test_a_clock_that_was_far_ahead_does_not_stop_a_schedule(hub, clock):
    clock.readings = (DUE + timedelta(days=3650),)
    scheduled_run._skip(hub, "nightly", hub.schedules.read()["nightly"], "No quorum.")
    for hours in (-1, 0, 1):
        serve(hub, clock, DUE + hours * HOUR)
    assert clock.runs == 1 and not hub.schedules.read()["nightly"].is_skipping


def test_a_clock_that_is_set_back_does_not_lengthen_the_pause_before_a_retry():
    attempt = RunAttempt(run="a", number=3, retry_at=DUE + pause_after(3))
    assert [attempt.is_due(DUE + minutes * MINUTE) for minutes in (-600, 0, 1, 2)] == [True, False, False, True]
