import numpy as np
import pytest

from glucofed import read_patient
from glucofed.clinical.exploration import explore
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series
from tests.support.paths import COHORTS, needs_public_data
from tests.support.records import readings, with_channel

MINUTES = np.arange(0, 10 * 1440, 5)


def logged(timeline, **logs):
    for name, entries in logs.items():
        minutes, values = np.array(sorted(entries.items())).T
        timeline = with_channel(timeline, Channel[name.upper()], Series(60 * minutes.astype(np.int64), values * 1.0))
    return timeline


def test_only_meals_and_doses_that_stand_alone_count():
    worn = MINUTES[(MINUTES < 2020) | (MINUTES > 2100)]
    rising = readings(worn, 50 + worn / 60)
    carbs = {
        400: 20,  # Alone, in two entries.
        405: 10,
        700: 50,  # With its bolus.
        1000: 10,  # Alone for 45 minutes, and too close to the next.
        1045: 10,
        1400: 40,  # Within four hours of a bolus.
        2000: 40,  # Before a gap.
        9000: 40,  # Long after the log of boluses ends.
    }
    found = explore(logged(rising, carbs=carbs, bolus={100: 1, 700: 5, 1300: 2}))
    assert [(each.events, each.mean_amount) for each in found.meals] == [(2, 20), (1, 30)]
    assert [each.mean_change_mg_dl for each in found.meals] == pytest.approx([0.5, 1])
    assert [(each.events, each.mean_amount) for each in found.doses] == [(1, 2), (1, 2)]


def test_without_both_logs_nothing_is_known_to_stand_alone():
    found = explore(logged(readings(MINUTES), carbs={400: 20}))
    assert found.meals == found.doses == found.activity == []


def test_activity_is_correlated_over_the_hours_before_and_only_while_tracked():
    steps = np.random.default_rng(0).integers(0, 100, len(MINUTES))
    glucose = 300 - np.convolve(steps, np.ones(12))[: len(steps)] / 5
    timeline = logged(readings(MINUTES, glucose), steps=dict(zip(MINUTES[:1440], steps, strict=False)))
    hour, three_hours = explore(timeline).activity
    assert hour.r < -0.9 < three_hours.r < -0.3
    assert hour.days == pytest.approx(5, abs=0.1)


def test_planted_waves_are_found_despite_gaps():
    worn = MINUTES[(MINUTES < 3000) | (MINUTES > 4440)]
    angle = 2 * np.pi * worn / 1440
    rhythm = explore(readings(worn, 150 + 30 * np.sin(angle) + 10 * np.cos(2 * angle))).rhythm
    assert (rhythm.daily_mg_dl, rhythm.half_daily_mg_dl) == pytest.approx((30, 10), abs=0.3)
    assert rhythm.background_mg_dl < 2
    assert explore(readings(MINUTES[:1000])).rhythm is None


@needs_public_data
def test_the_thesis_data_gives_nearly_its_counts_and_its_rhythm():
    timeline = read_patient(COHORTS / "libre-diary/patient-1", timezone="Europe/Prague")
    found = explore(timeline.until(int(np.datetime64("2022-04-07T22:00", "s").astype(int))).last_days(128))
    assert [each.events for each in (*found.meals, *found.doses)] == pytest.approx([47, 38, 60, 33], rel=0.1)
    assert found.meals[1].mean_change_mg_dl > found.meals[0].mean_change_mg_dl > 0 > found.doses[0].mean_change_mg_dl
    assert found.rhythm.daily_mg_dl > found.rhythm.half_daily_mg_dl > 5 * found.rhythm.background_mg_dl
