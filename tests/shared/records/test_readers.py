from dataclasses import replace

import numpy as np
import pytest

from glucofed import GlucofedError, read_cohort, read_patient
from glucofed.features.split import split_in_time
from glucofed.records.channels import Channel
from glucofed.records.plain_table import write_plain_table
from glucofed.records.timeline import Series
from tests.support.records import assert_same_timeline, noted, records, table, with_channel, write


def reasons(timeline):
    return {note.reason for note in timeline.notes if note.action != "skipped"}


def test_a_written_plain_table_reads_back_the_same(timelines, tmp_path):
    glucose = timelines[0].glucose
    timeline = with_channel(timelines[0], Channel.GLUCOSE, Series(glucose.time_s, glucose.value / 1.0007))
    timeline = replace(timeline, utc_offset_s=Series(glucose.time_s[[0, 500]], np.array([7200.0, 3600.0])))
    write_plain_table([timeline], tmp_path / "p.csv")
    assert_same_timeline(read_patient(tmp_path / "p.csv"), timeline)


def test_an_empty_cell_is_no_record_but_a_zero_basal_rate_is(tmp_path):
    table = """time,glucose_mg_dl,basal_u_per_h,bolus_u,mood
2024-03-01T10:00,100,1,,
2024-03-01T10:05,,0,0,
2024-03-01T10:10,110,1,2.5,30
"""
    timeline = read_patient(write(tmp_path / "p.csv", table))
    assert timeline.glucose.value.tolist() == [100, 110]
    assert timeline["basal_u_per_h"].value.tolist() == [1, 0, 1]
    assert records(timeline, "bolus_u") == {"2024-03-01T10:10": 2.5}
    assert "columns not read: 'mood'" in str(timeline.notes[0])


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
        "dated in the future. Check the device's clock, and the time zone",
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


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Timestamp,Glucose", "2024-03-01 10:00,180.16"),
        ("Date,Time,SG (mmol/L),Notes", "1 March 2024,10:00 am,10,fine"),
        ("DateTime,BG", "2024-03-01 10:00,10"),
        ("Date (dd/mm/yyyy),Time,Sensor Glucose mg/dl,BG", "01/03/2024,10:00:00,180.16,99"),
        ("time,glucose (mmol/L),glucose (mg/dL)", "2024-03-01 10:00,9.9,180.16"),
        ("id,time,gl", "1,2024-03-01 10:00,180.16"),
        ("date,time,glucose", "2024-03-01,2024-03-01 10:00,180.16"),
    ],
)
def test_an_ordinary_table_is_recognised_by_its_titles(tmp_path, header, row):
    timeline = read_patient(table(tmp_path / "p.txt", header, row))
    assert (timeline.patient, records(timeline, "glucose_mg_dl")) == ("p", {"2024-03-01T10:00": 180.16})


def test_other_columns_are_named_by_the_user(tmp_path):
    path = table(tmp_path / "p.csv", "Wann;Wert;KH", "2024-03-01 10:00;120;30")
    with pytest.raises(GlucofedError, match="--column glucose=NAME"):
        read_patient(path)
    timeline = read_patient(path, columns={"time": "wann", "glucose": "Wert", "carbs_g": "KH"})
    assert (timeline.glucose.value.tolist(), timeline["carbs_g"].value.tolist()) == ([120], [30])
    with pytest.raises(GlucofedError, match="No table has the column 'KHs'"):
        read_patient(path, columns={"time": "wann", "glucose": "Wert", "carbs": "KHs"})
    with pytest.raises(GlucofedError, match="Did you mean 'glucose'"):
        read_patient(path, columns={"glucos": "Wert"})


def test_two_columns_that_could_be_the_glucose_are_asked_about(tmp_path):
    path = table(tmp_path / "p.csv", "time,cgm,sgv", "2024-03-01 10:00,120,130")
    with pytest.raises(GlucofedError, match="'cgm' and 'sgv' could both be the glucose"):
        read_patient(path)
    assert read_patient(path, columns={"glucose": "sgv"}).glucose.value.tolist() == [130]


def test_d1namo_keeps_finger_sticks_apart_and_joins_its_two_tables(tmp_path):
    glucose = ["2014-10-01,19:14:00,10,cgm,1", "2014-10-01,19:16:00,9,manual,1", "2014-10-01,19:14:00,5,cgm,2"]
    table(tmp_path / "a.csv", "date,time,glucose,type,patient", *glucose)
    table(tmp_path / "b.csv", "patient,datetime,fast_insulin", "2,2014-10-01 19:00:00,7")
    one, two = read_cohort(tmp_path).timelines.values()
    assert {c.value: s.value.tolist() for c, s in one.channels.items()} == {
        "glucose_mg_dl": [pytest.approx(180.16)],
        "fingerstick_mg_dl": [pytest.approx(162.144)],
    }
    assert (two["bolus_u"].value.tolist(), {file.format for file in two.files}) == ([7], {"D1NAMO"})


def hupa(path, glucose):
    times = np.datetime64("2020-01-01T00:00") + 5 * np.arange(len(glucose))
    rows = (
        f"{time};{value};0.1;0;{3 * (n % 50 == 0)}" for n, (time, value) in enumerate(zip(times, glucose, strict=True))
    )
    return table(path, "time;glucose;basal_rate;bolus_volume_delivered;carb_input", *rows)


def test_interpolated_glucose_is_dropped_and_servings_are_warned_of(tmp_path):
    real = 150 + np.random.default_rng(0).permutation(100) ** 1.1
    timeline = read_patient(hupa(tmp_path / "p.csv", np.interp(np.arange(298), 3 * np.arange(100), real)))
    assert timeline.glucose.value == pytest.approx(real)
    assert timeline["basal_u_per_h"].value == pytest.approx(1.2)
    assert [reason.split(".")[0] for reason in noted(timeline, "warning")] == [
        "glucose was interpolated upstream",
        "the carbs look like servings, not grams",
    ]


def test_a_filled_gap_is_dropped_but_readings_that_fall_in_line_by_chance_are_not(tmp_path):
    glucose = [100, 104, 108, 112, 109, *np.linspace(120, 160, 13), 140, 40, 40, 40, 40, 40, 40, 40, 40, 40]
    timeline = read_patient(hupa(tmp_path / "p.csv", glucose))
    assert noted(timeline, "dropped") == {"interpolated, not measured": tuple(range(8, 19))}


def ohio(path, first_day, days, events=""):
    times = np.datetime64(f"2027-05-{first_day:02}T00:00") + 5 * np.arange(288 * days)
    sensor = "".join(f'<event ts="{t.item():%d-%m-%Y %H:%M:%S}" value="{100 + n % 97}"/>' for n, t in enumerate(times))
    return write(path, f'<patient id="901" weight="99"><glucose_level>{sensor}</glucose_level>{events}</patient>')


def test_ohio_keeps_its_own_split_and_counts_an_event_in_both_files_once(tmp_path):
    events = """
        <finger_stick><event ts="02-05-2027 08:01:00" value="140"/></finger_stick>
        <basal><event ts="02-05-2027 00:00:00" value="1"/></basal>
        <temp_basal><event ts_begin="02-05-2027 03:00:00" ts_end="02-05-2027 04:00:00" value="0"/></temp_basal>
        <bolus><event ts_begin="02-05-2027 08:00:00" ts_end="02-05-2027 08:15:00" type="square" dose="3"/>
               <event ts_begin="02-05-2027 12:00:00" ts_end=" " type="" dose="2"/></bolus>
        <meal><event ts="02-05-2027 08:00:00" type="Breakfast" carbs="45"/></meal>
        <exercise><event ts="02-05-2027 17:00:00" intensity="5" duration="30"/></exercise>
        <basis_heart_rate><event ts="02-05-2027 17:00:00" value="120"/></basis_heart_rate>"""
    ohio(tmp_path / "train/901-ws-training.xml", 1, 4, events)
    ohio(tmp_path / "test/901-ws-testing.xml", 5, 3, events)

    timeline = read_cohort(tmp_path, date_order="month-first").timelines["901"]

    assert timeline["bolus_u"].value.tolist() == [1, 1, 1, 2]
    assert records(timeline, "basal_u_per_h") == {"2027-05-02T00:00": 1, "2027-05-02T03:00": 0, "2027-05-02T04:00": 1}
    assert [timeline[c].value.tolist() for c in ("carbs_g", "fingerstick_mg_dl", "heart_rate_bpm")] == [
        [45],
        [140],
        [120],
    ]
    write_plain_table([timeline], tmp_path / "plain.csv")
    for each in (timeline, read_patient(tmp_path / "plain.csv")):
        split = split_in_time(each)
        starts = [
            each.to_datetime(part.origin_s[0]).isoformat() for part in (split.training_data.validation, split.test)
        ]
        assert starts == ["2027-05-04T12:00:00", "2027-05-05T00:00:00"]


def test_an_interpolated_stretch_is_found_in_any_table(tmp_path):
    real = 150.0 + np.random.default_rng(0).permutation(300)
    glucose = [*real[:200], *np.interp(np.arange(298), 3 * np.arange(100), real[200:])]
    times = np.datetime64("2020-01-01T00:00") + 5 * np.arange(len(glucose))
    rows = (f"{time},{value:.2f}" for time, value in zip(times, glucose, strict=True))
    assert read_patient(table(tmp_path / "p.csv", "time,glucose", *rows)).glucose.value.tolist() == real.tolist()
