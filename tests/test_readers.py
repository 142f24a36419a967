from dataclasses import replace

import numpy as np
import pytest

from glucofed import GlucofedError, read_cohort, read_patient
from glucofed.features.split import split_in_time
from glucofed.records.channels import Channel
from glucofed.records.readers.plain import write_plain_table
from glucofed.records.timeline import Series
from support import COHORTS, assert_same_timeline, needs_public_data, records, with_channel, write


def reasons(timeline):
    return {note.reason for note in timeline.notes}


def test_a_written_plain_table_reads_back_the_same(timelines, tmp_path):
    glucose = timelines[0].glucose
    timeline = with_channel(timelines[0], Channel.GLUCOSE, Series(glucose.time_s, glucose.value / 1.0007))
    timeline = replace(timeline, utc_offset_s=Series(glucose.time_s[[0, 500]], np.array([7200.0, 3600.0])))
    write_plain_table(timeline, tmp_path / "p.csv")
    assert_same_timeline(read_patient(tmp_path / "p.csv"), timeline)


def test_an_empty_cell_is_no_record_but_a_zero_basal_rate_is(tmp_path):
    table = """time,glucose_mg_dl,basal_u_per_h,bolus_u,carbs
2024-03-01T10:00,100,1,,
2024-03-01T10:05,,0,0,
2024-03-01T10:10,110,1,2.5,30
"""
    timeline = read_patient(write(tmp_path / "p.csv", table))
    assert timeline.glucose.value.tolist() == [100, 110]
    assert timeline["basal_u_per_h"].value.tolist() == [1, 0, 1]
    assert records(timeline, "bolus_u") == {"2024-03-01T10:10": 2.5}
    assert "'carbs' is not one of the plain table's" in str(timeline.notes[0])


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_a_time_zone_keeps_both_passes_of_the_autumn_hour(tmp_path, order):
    clocks = ["00:30", "01:00", "01:30", "01:00", "01:30", "02:00"]
    rows = [f"2023-10-29 {clock},{100 + index}\n" for index, clock in enumerate(clocks)]
    path = write(tmp_path / "p.csv", "time,glucose_mg_dl\n" + "".join(rows[::order]))
    timeline = read_patient(path, timezone="Europe/London")
    assert timeline.glucose.value.tolist() == [100, 101, 102, 103, 104, 105]
    assert set(np.diff(timeline.glucose.time_s)) == {1800}


def test_utc_stamps_get_their_local_time_from_the_zone(tmp_path):
    path = write(tmp_path / "p.csv", "time,glucose_mg_dl\n2024-07-01T12:00:00Z,100\n")
    assert records(read_patient(path, timezone="America/Phoenix"), "glucose_mg_dl") == {"2024-07-01T05:00-07:00": 100}


def test_t1d_uom_and_its_traps(tmp_path):
    glucose = ["02/10/2023 08:00,5", "02/10/2023 08:00,5", "02/10/2023 08:02,6", "02/10/2023 08:05,0.1"]
    write(tmp_path / "Glucose Data/UoMGlucose9001.csv", "\n".join(["bg_ts,value", *glucose]))
    write(tmp_path / "Glucose Data/UoMGlucose9002.csv", "bg_ts,value\n03/10/2023 08:00,10\n")
    basal = "basal_ts,basal_dose,insulin_kind,,\n02/10/2023 07:00,0.9,R,,\n02/10/2023 22:00,14,L,,\n"
    write(tmp_path / "Insulin Data/Basal Data/UoMBasal9001.csv", basal, "utf-8-sig")
    boluses = "bolus_ts,bolus_dose\n02/10/2023 07:50,3\n02/10/2023 07:50,0\n02/10/2023 07:50,1.5\n02/10/2023 09:00,\n"
    write(tmp_path / "Insulin Data/Bolus Data/UoMBolus9001.csv", boluses)
    meals = "meal_ts,meal_type,carbs_g\n02/10/2023 07:55,Breakfast,40\n02/10/2204 12:00,Lunch,50\n"
    write(tmp_path / "Nutrition Data/UoMNutrition9001.csv", meals)
    activity = ["activity_ts,active_Kcal,step_count,distance_m,duration_s", "02/10/2023 08:00,0,0,0,900"]
    write(tmp_path / "Activity Data/UoMActivity9001.csv", "\n".join([*activity, "02/10/2023 08:00,9,300,210,900"]))
    write(tmp_path / "Demographics/people.csv", "id,age\n9001,40\n")
    write(tmp_path / "README.md", "A cohort")

    cohort = read_cohort(tmp_path)

    assert list(cohort.timelines) == ["9001", "9002"]
    first, second = cohort.timelines.values()
    assert records(first, "glucose_mg_dl") == {"2023-10-02T08:00": 90.08, "2023-10-02T08:02": 108.096}
    assert records(first, "basal_u_per_h") == {"2023-10-02T07:00": 0.9}
    assert records(first, "long_insulin_u") == {"2023-10-02T22:00": 14}
    assert records(first, "bolus_u") == {"2023-10-02T07:50": 4.5}
    assert records(first, "carbs_g") == {"2023-10-02T07:55": 40}
    assert records(first, "steps") == {"2023-10-02T08:15": 300}
    assert reasons(first) == {
        "glucose_mg_dl is outside 20 to 600",
        "repeats an identical glucose_mg_dl record",
        "dated over a year outside the sensor's record",
    }
    assert list(second.channels) == [Channel.GLUCOSE]
    assert_same_timeline(read_patient(tmp_path, patient="9001"), first)


def test_azt1d_and_its_traps(tmp_path):
    table = """EventDateTime,Basal,TotalBolusInsulinDelivered,CarbSize,CGM
2024-01-05 08:00:00,825,4.5,45,120
2024-01-05 08:00:00,825,4.5,45,120
2024-01-05 08:05:00,,,,125
2024-01-05 08:10:00,0.0,0.3,0.0,131
"""
    write(tmp_path / "CGM Records/Subject 12/Subject 12.csv", table)
    timeline = read_cohort(tmp_path).timelines["Subject 12"]
    assert timeline.glucose.value.tolist() == [120, 125, 131]
    assert timeline["bolus_u"].value.tolist() == [4.5, 0.3]
    assert timeline["carbs_g"].value.tolist() == [45]
    assert records(timeline, "basal_u_per_h") == {"2024-01-05T08:00": 0.825, "2024-01-05T08:10": 0}
    assert "the basal rate was 1,000 times too large" in reasons(timeline)


def test_a_folder_has_a_patient_for_each_file_or_sub_folder(tmp_path):
    write(tmp_path / "p10.csv", "time,glucose_mg_dl\n2024-03-01 10:00,100\n")
    write(tmp_path / "p2/sensor.csv", "time,glucose_mg_dl,bolus_u\n2024-03-01 10:00,150,2\n")
    write(tmp_path / "p2/pump.csv", "time,bolus_u\n2024-03-01 10:00,2\n2024-03-01 11:00,3\n")
    write(tmp_path / "broken.csv", "what is this")
    write(tmp_path / "LICENSE", "text")
    write(tmp_path / ".DS_Store", "\0")

    cohort = read_cohort(tmp_path)

    assert list(cohort.timelines) == ["p2", "p10"]
    assert cohort.timelines["p2"]["bolus_u"].value.tolist() == [2, 3]
    assert list(cohort.left_out) == ["broken"]


def test_a_table_with_a_patient_column_is_a_cohort(tmp_path):
    rows = [
        "patient,time,glucose_mg_dl",
        "007,2024-03-01 10:00,100",
        "NA,2024-03-01 10:00,150",
        "NA,2024-03-01 10:05,5",
    ]
    path = write(tmp_path / "all.csv", "\n".join(rows))
    cohort = read_cohort(path)
    assert {name: t.glucose.value.tolist() for name, t in cohort.timelines.items()} == {"007": [100], "NA": [150]}
    assert [[note.rows for note in t.notes] for t in cohort.timelines.values()] == [[], [(4,)]]
    assert read_patient(path, patient="NA").glucose.value.tolist() == [150]
    with pytest.raises(GlucofedError, match=r"2 patients \(007, NA\). Pick one with --patient"):
        read_patient(path)
    with pytest.raises(GlucofedError, match="no patient '008'"):
        read_patient(path, patient="008")


@needs_public_data
def test_the_real_t1d_uom_gives_the_reference_test_points():
    cohort = read_cohort(COHORTS / "t1d-uom")
    tests = [split_in_time(timeline).test for timeline in cohort.timelines.values()]
    errors = [windows.actual_at(np.array([30]))[:, 0] - windows.now_mg_dl for windows in tests]
    assert (len(tests), cohort.left_out) == (17, {})
    assert sum(np.isfinite(error).sum() for error in errors) == 63_734
    assert np.mean([np.sqrt(np.nanmean(error**2)) for error in errors]) == pytest.approx(25.71, abs=0.005)


@needs_public_data
def test_the_real_azt1d_counts_no_bolus_twice():
    timelines = read_cohort(COHORTS / "azt1d").timelines.values()
    assert [len(timeline["bolus_u"]) for timeline in timelines] == [531, 397, 515, 478, 396, 177, 714, 343]
    assert max(timeline["basal_u_per_h"].value.max() for timeline in timelines) < 7
