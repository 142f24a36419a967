"""Time zones, summer time and clocks that jump."""

import numpy as np
import pandas as pd
import pytest

from glucofed import GlucofedError, read_patient
from glucofed.features.windows import HISTORY_MIN, HORIZONS_MIN, all_windows
from glucofed.records.channels import Flag
from tests.support.records import flagged, noted, records, table

AUTUMN, SPRING = "2023-10-28 18:00", "2024-03-30 18:00"


def night(start, interval_min=5):
    """Sixteen hours of rows on a London clock. The glucose tells the minutes that really passed."""
    moments = pd.date_range(start, periods=960 // interval_min, freq=f"{interval_min}min", tz="Europe/London")
    return [f"{moment:%Y-%m-%d %H:%M},{100 + n * interval_min / 5}" for n, moment in enumerate(moments)]


def assert_no_window_spans_a_jump(timeline):
    windows = all_windows(timeline)
    passed_min = (windows.actual_mg_dl - windows.now_mg_dl[:, None]) * 5
    assert (np.isnan(passed_min) | (passed_min == HORIZONS_MIN)).all() and np.isfinite(passed_min).any()
    assert (windows.now_mg_dl - timeline.glucose.held_at(windows.origin_s - 60 * HISTORY_MIN) == HISTORY_MIN / 5).all()
    assert len(timeline.flagged_s(Flag.CLOCK_JUMP)) == len(noted(timeline, "warning")) == 1


@pytest.mark.parametrize("start", [AUTUMN, SPRING])
@pytest.mark.parametrize("arrange", [list, reversed, sorted], ids=["oldest first", "newest first", "sorted"])
@pytest.mark.parametrize("interval_min", [5, 15])
def test_summer_time_with_and_without_a_zone(tmp_path, start, arrange, interval_min):
    path = table(tmp_path / "p.csv", "time,glucose", *arrange(night(start, interval_min)))
    in_zone = read_patient(path, timezone="Europe/London")
    assert in_zone.glucose.value.tolist() == list(range(100, 292, interval_min // 5))
    assert (set(np.diff(in_zone.glucose.time_s)), in_zone.notes) == ({60 * interval_min}, ())
    assert_no_window_spans_a_jump(read_patient(path))


def test_an_autumn_hour_sorted_by_drifting_seconds_is_untangled(tmp_path):
    seconds = np.random.default_rng(0).integers(10, 50, 192)
    rows = [row.replace(",", f":{second},") for row, second in zip(night(AUTUMN), seconds, strict=True)]
    timeline = read_patient(table(tmp_path / "p.csv", "time,glucose", *sorted(rows)), timezone="Europe/London")
    assert timeline.glucose.value.tolist() == list(range(100, 292))


def test_a_dose_in_the_autumn_hour_follows_the_readings_around_it(tmp_path):
    rows = [f"{row},{'2' if row.endswith(',198.0') else ''}" for row in night(AUTUMN)]
    timeline = read_patient(table(tmp_path / "p.csv", "time,glucose,bolus", *rows), timezone="Europe/London")
    assert records(timeline, "bolus_u") == {"2023-10-29T01:10+00:00": 2}


def test_a_clock_set_back_on_any_day_is_noticed(tmp_path):
    moments = pd.date_range("2024-06-05 06:00", periods=192, freq="5min")
    rows = [f"{moment - pd.Timedelta(hours=2 * (n >= 90))},{100 + n}" for n, moment in enumerate(moments)]
    assert_no_window_spans_a_jump(read_patient(table(tmp_path / "p.csv", "time,glucose", *rows)))


def test_readings_that_were_sent_late_or_shuffled_are_no_jump(tmp_path):
    rows = night("2024-06-05 06:00")
    for arranged in (rows[:50] + rows[60:] + rows[50:60], np.random.default_rng(0).permutation(rows)):
        timeline = read_patient(table(tmp_path / "p.csv", "time,glucose", *arranged))
        assert (timeline.glucose.value.tolist(), timeline.notes) == (list(range(100, 292)), ())


def test_a_stamp_in_the_skipped_spring_hour(tmp_path):
    rows = ["2024-03-31 00:55,100", "2024-03-31 01:30,101"]
    alone = read_patient(table(tmp_path / "p.csv", "time,glucose", *rows), timezone="Europe/London")
    assert records(alone, "glucose_mg_dl") == {"2024-03-31T00:55+00:00": 100, "2024-03-31T02:30+01:00": 101}
    crowded = read_patient(
        table(tmp_path / "p.csv", "time,glucose", *rows, "2024-03-31 02:30,102"), timezone="Europe/London"
    )
    assert (crowded.glucose.value.tolist(), flagged(crowded, Flag.CLOCK_JUMP)) == ([100, 102], ["02:30"])


@pytest.mark.parametrize(("title", "stamp"), [("time", "2024-07-01T12:00:00Z"), ("Time (UTC)", "2024-07-01 12:00")])
def test_utc_stamps_get_their_local_time_from_the_zone(tmp_path, title, stamp):
    path = table(tmp_path / "p.csv", f"{title},glucose", f"{stamp},100")
    assert records(read_patient(path, timezone="America/Phoenix"), "glucose_mg_dl") == {"2024-07-01T05:00-07:00": 100}


def test_utc_beside_local_time_needs_a_zone_or_a_stated_offset(tmp_path):
    table(tmp_path / "diary.csv", "time,bolus", "2024-07-01 14:00,3")
    table(tmp_path / "sensor.csv", "time,glucose", "2024-07-01T12:00:00Z,100")
    with pytest.raises(GlucofedError, match=r"sensor\.csv \(row 2\) is in UTC but .*diary\.csv .*--timezone"):
        read_patient(tmp_path)
    table(tmp_path / "sensor.csv", "time,glucose", "2024-07-01T14:00:00+02:00,100")
    timeline = read_patient(tmp_path)
    assert timeline["bolus_u"].time_s == timeline.glucose.time_s


def test_rows_hours_apart_form_no_window(tmp_path):
    rows = (f"2024-03-01 {clock},100" for clock in ("10:00", "10:05", "18:00"))
    assert len(all_windows(read_patient(table(tmp_path / "p.csv", "time,glucose", *rows)))) == 0
