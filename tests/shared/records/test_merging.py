"""Exports that overlap."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glucofed import GlucofedError, read_patient, write_plain_table
from tests.support.records import assert_same_timeline, noted, records, table

MOMENTS = pd.date_range("2024-03-01 00:00", periods=288, freq="5min")
WAVE = (140 + 50 * np.sin(np.arange(288) / 12)).round()


def sensor(path, glucose, moments=MOMENTS):
    return table(path, "time,glucose", *(f"{moment},{value}" for moment, value in zip(moments, glucose, strict=True)))


def log(path, channel, *entries):
    return table(path, f"time,{channel}", *(f"2024-03-01 {entry}" for entry in entries))


@settings(max_examples=10)
@given(cuts=st.lists(st.tuples(st.integers(0, 1500), st.integers(2, 1500)), min_size=1, max_size=3))
def test_any_overlapping_pieces_merge_into_the_whole(tmp_path_factory, timelines, cuts):
    folder = tmp_path_factory.mktemp("pieces")
    write_plain_table(timelines[:1], whole := folder / "whole.csv")
    header, *rows = whole.read_text().splitlines()
    pieces = [rows[:900], rows[900:], *(rows[start : start + length] for start, length in cuts)]
    for number, piece in enumerate(pieces):
        table(folder / f"p/{number}.csv", header, *piece)
    assert_same_timeline(read_patient(folder / "p"), timelines[0])


def test_the_same_readings_in_other_units_and_without_seconds_count_once(tmp_path):
    sensor(tmp_path / "a.csv", WAVE[:200], MOMENTS[:200] + pd.Timedelta(seconds=47))
    sensor(tmp_path / "b.csv", (WAVE[100:] / 18).round(1), MOMENTS[100:])
    assert read_patient(tmp_path).glucose.value == pytest.approx(WAVE, abs=1.2)


@pytest.mark.parametrize("other", [WAVE + 70, (140 + 20 * np.sin(np.arange(288) / 5)).round()], ids=["level", "course"])
def test_two_people_are_refused_by_the_names_of_both_files(tmp_path, other):
    sensor(tmp_path / "a.csv", WAVE)
    sensor(tmp_path / "b.csv", other, MOMENTS + pd.Timedelta(minutes=2))
    with pytest.raises(GlucofedError, match=r"a\.csv and .*b\.csv plainly disagree"):
        read_patient(tmp_path)


def test_two_people_in_one_file_are_refused(tmp_path):
    with pytest.raises(GlucofedError, match="--column patient=NAME"):
        read_patient(sensor(tmp_path / "p.csv", [*WAVE, *(WAVE + 70)], MOMENTS.append(MOMENTS)))


def test_a_second_sensor_on_the_same_person_only_fills_gaps(tmp_path):
    sensor(tmp_path / "a.csv", np.delete(WAVE, slice(30, 60)), MOMENTS.delete(slice(30, 60)))
    sensor(tmp_path / "b.csv", WAVE[::3] + 12, MOMENTS[::3] + pd.Timedelta(minutes=1))
    assert len(read_patient(tmp_path).glucose) == 258 + 10


def test_a_dose_in_two_logs_counts_once_and_each_entry_stands_for_one(tmp_path):
    log(tmp_path / "pump.csv", "bolus", "08:00,4", "12:00,2", "15:00,1", "20:00,5")
    log(tmp_path / "diary.csv", "bolus", "08:06,4", "08:10,4", "12:03,3")
    timeline = read_patient(tmp_path)
    assert timeline["bolus_u"].value.tolist() == [4, 4, 2, 3, 1, 5]
    assert noted(timeline, "dropped") == {"another file logs the same bolus_u entry": (2,)}


def test_like_doses_at_the_seam_of_two_exports_are_both_kept(tmp_path):
    log(tmp_path / "a.csv", "bolus", "09:50,0.1", "09:55,0.1")
    log(tmp_path / "b.csv", "bolus", "10:00,0.1", "10:05,0.1")
    assert len(read_patient(tmp_path)["bolus_u"]) == 4


def test_twin_logs_keep_both_of_two_different_amounts_and_say_so(tmp_path):
    log(tmp_path / "a.csv", "carbs", *(f"{hour}:00,{2 * hour}" for hour in range(10, 18)))
    log(tmp_path / "b.csv", "carbs", *(f"{hour}:04,{2 * hour}" for hour in range(10, 16)), "16:04,50")
    timeline = read_patient(tmp_path)
    assert timeline["carbs_g"].value.tolist() == [20, 22, 24, 26, 28, 30, 32, 50, 34]
    assert noted(timeline, "warning")["another file logs another carbs_g amount at about this time. Both count"] == (8,)


def test_two_trackers_do_not_add_up(tmp_path):
    log(tmp_path / "watch.csv", "steps", "10:00,50", "10:01,60", "10:02,70")
    log(tmp_path / "phone.csv", "steps", "10:01,55", "14:00,20")
    assert list(records(read_patient(tmp_path), "steps").values()) == [50, 60, 70, 20]
