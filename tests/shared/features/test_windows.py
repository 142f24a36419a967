import numpy as np
import pytest

from glucofed import GlucofedError
from glucofed.features.context import usual_path
from glucofed.features.logs import insulin_carb_history, recent_basal
from glucofed.features.recent import glucose_at_ages
from glucofed.features.split import split_in_time
from glucofed.features.windows import all_windows
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series
from tests.support.records import readings, with_channel


def origins_min(minutes):
    return (all_windows(readings(minutes)).origin_s // 60).tolist()


def test_an_origin_needs_two_hours_without_a_gap_over_30_minutes():
    assert origins_min([0, 30, 60, 90, 115, 120, 150, 181, 200]) == [120, 150]
    assert origins_min([600, 605, 1080]) == []


def test_a_target_is_a_real_reading_within_two_and_a_half_minutes():
    minutes = [0, 30, 60, 90, 120, 152.5, 177, 183]
    actual = all_windows(readings(minutes, minutes)).actual_at(np.array([30, 60]))[0]
    np.testing.assert_array_equal(actual, [152.5, np.nan])


def test_a_15_minute_sensor_fills_its_history_but_never_its_targets():
    minutes = np.arange(0, 400, 15)
    windows = all_windows(readings(minutes, 100 + minutes))
    np.testing.assert_allclose(glucose_at_ages(windows.timeline, windows.origin_s)[0], np.arange(100, 221, 5))
    np.testing.assert_array_equal(windows.actual_mg_dl[0, :6], [np.nan, np.nan, 235, np.nan, np.nan, 250])


def test_no_target_crosses_a_split():
    minutes = np.arange(0, 10_000, 5)
    split = split_in_time(readings(minutes, minutes))  # Each value is its own time.
    train, validation = split.training_data.train, split.training_data.validation
    assert np.nanmax(train.actual_mg_dl) == 6995
    assert (validation.now_mg_dl.min(), np.nanmax(validation.actual_mg_dl)) == (7000, 7995)
    assert split.test.now_mg_dl.min() == 8000
    assert train.timeline.glucose.value.max() == 7995


@pytest.mark.parametrize("interval_min", [5, 15])
def test_three_days_are_enough_to_split_and_one_is_not(interval_min):
    assert len(split_in_time(readings(np.arange(0, 3 * 1440, interval_min))).test)
    with pytest.raises(GlucofedError, match="too little data"):
        split_in_time(readings(np.arange(0, 1440, interval_min)))


def test_a_log_that_is_not_kept_differs_from_one_with_no_recent_meal():
    timeline = readings(np.arange(0, 4000, 5))
    logged = with_channel(timeline, Channel.CARBS, Series(np.array([600 * 60]), np.array([40.0])))
    before, hours_after, days_after = insulin_carb_history(logged, np.array([500, 1200, 3900]) * 60)
    assert not before.any() and not days_after.any()
    assert hours_after.tolist() == [0] * 29 + [1]


def test_basal_is_read_against_the_days_mean_rate():
    rates = Series(np.array([0, 2880 - 45]) * 60, np.array([1.0, 0.0]))
    timeline = with_channel(readings(np.arange(0, 4000, 5)), Channel.BASAL, rates)
    usual = 1 - 45 / 1440
    expected = (np.array([1, 1, 1, 1, 0.5, 0, 0, 0]) - usual) / (usual + 0.2)
    np.testing.assert_allclose(recent_basal(timeline, np.array([2880 * 60]))[0], [*expected, 1])


def test_the_usual_path_learns_a_daily_rise():
    minutes = np.arange(0, 30 * 1440, 5)
    timeline = readings(minutes, np.where(minutes % 1440 >= 720, 160, 100))
    path = usual_path(timeline, np.array([29 * 1440 + 630]) * 60)[0] * 60
    np.testing.assert_allclose(path[:3], 0, atol=1e-9)
    assert (path[4:] > 48).all() and (path <= 60).all()
