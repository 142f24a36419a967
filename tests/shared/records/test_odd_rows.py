"""Values that are no sensor readings, and odd rows that must cost no more than themselves."""

import numpy as np
import pandas as pd
import pytest

from glucofed import GlucofedError, read_cohort, read_patient
from glucofed.records.channels import Flag
from tests.fuzz.readers import check
from tests.shared.records.test_devices import entries, treatment
from tests.support.exports import totals
from tests.support.records import flagged, json_file, noted, records, table

TIMES = pd.date_range("2024-03-20", periods=288, freq="5min")
GLUCOSE = (150 + np.random.default_rng(1).integers(-4, 5, 288).cumsum()).tolist()


def sensor(path, times=TIMES, glucose=GLUCOSE, title="glucose"):
    return table(path, f"time,{title}", *(f"{time},{value}" for time, value in zip(times, glucose, strict=True)))


@pytest.mark.parametrize(
    "odd",
    [
        "20/03/2024 00:52,100,,4,5",
        "03/21/2024 00:52,100,,",
        "2024-12-03 00:52,100,,",
        "01/01/1970 00:00,100,,",
        "20/03/2061 00:52,100,,",
        "20/03/2024 00:52Z,100,,",
        "20/03/2024 00:52,,a lot,",
        "20/03/2024 00:52,140 mmol/L,,",
        "Total,100,,",
    ],
)
def test_one_odd_row_costs_that_row_and_a_note(tmp_path, odd):
    rows = [f"{time:%d/%m/%Y %H:%M},{value},," for time, value in zip(TIMES, GLUCOSE, strict=True)]
    timeline = read_patient(table(tmp_path / "a.csv", "time,glucose,carbs,notes", *rows[:11], odd, *rows[11:]))
    assert timeline.glucose.value.tolist() == GLUCOSE and list(noted(timeline, "dropped").values()) == [(13,)]


def test_an_unclosed_quotation_mark_swallows_no_rows(tmp_path):
    notes = ['"big' if step in (3, 200) else "" for step in range(288)]
    path = sensor(tmp_path / "a.csv", glucose=map("{},{}".format, GLUCOSE, notes), title="glucose,notes")
    assert read_patient(path).glucose.value.tolist() == GLUCOSE


def test_an_odd_json_record_costs_only_itself(tmp_path):
    meals = [treatment(f"1{hour}:00", "Meal Bolus", insulin=2, notes="\ud83d") for hour in range(3)]
    timeline = read_patient(json_file(tmp_path / "a.json", [*meals, None]))
    assert totals(timeline) == {"bolus_u": 6} and list(noted(timeline, "dropped").values()) == [(4,)]


def test_a_file_of_one_odd_row_costs_only_itself(tmp_path):
    sensor(tmp_path / "a.csv")
    table(tmp_path / "b.csv", "time,fingerstick", "2024-03-20 10:00,E-5")
    assert "row 2 has text" in str(*read_patient(tmp_path).notes)


@pytest.mark.parametrize(
    ("sticks", "expected"),
    [
        ([(32, "mg/dl")], [32]),
        ([(32, "mmol")], [576.512]),
        ([(177, "mmol")], [177]),
        ([(6.5, "mg/dl")], [117.104]),
        ([(5, "mmol"), (7, "mmol"), (44, "mmol")], [90.08, 126.112]),
        ([(90, "mg/dl"), (12.5, "mg/dl"), (140, "mg/dl")], [90, 140]),
        ([(90, "mmol"), (30, "mmol")], [90]),
        ([(32, "")], []),
    ],
)
def test_no_finger_stick_refuses_the_patient(tmp_path, sticks, expected):
    entries(tmp_path / "e.json", 100, 110)
    rows = [treatment(f"1{n}:00", "BG Check", glucose=value, units=unit) for n, (value, unit) in enumerate(sticks)]
    json_file(tmp_path / "t.json", rows)
    timeline = read_patient(tmp_path)
    assert timeline["fingerstick_mg_dl"].value.round(3).tolist() == expected
    assert bool(noted(timeline, "dropped")) == (len(expected) < len(sticks))


def test_a_unit_in_the_cell_outranks_the_column(tmp_path):
    path = sensor(tmp_path / "a.csv", TIMES[:3], ["100 mg/dL", "110", "5mmol/l"])
    assert read_patient(path).glucose.value.tolist() == [100, 110, pytest.approx(90.08)]


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_a_record_that_runs_through_midnight_settles_its_date_order(tmp_path, form):
    times = pd.date_range("2024-03-04 22:00", periods=288, freq="5min")
    timeline = read_patient(sensor(tmp_path / "a.csv", times.strftime(form)[::-1]))
    assert list(records(timeline, "glucose_mg_dl"))[-1] == "2024-03-05T21:55"
    with pytest.raises(GlucofedError, match="--date-order"):
        read_patient(sensor(tmp_path / "a.csv", times.strftime(form)[[0, 200]], [100, 110]))


def test_an_id_on_a_patients_first_row_holds_for_the_rows_below(tmp_path):
    ids = ["a", "03/20/24 00:00", *[""] * 8, "b", *[""] * 9]
    rows = [f"{name},{time},100" for name, time in zip(ids, TIMES, strict=False)]
    cohort = read_cohort(table(tmp_path / "a.csv", "subjectid,timestamp,sensorglucose", *rows))
    assert {name: len(each.glucose) for name, each in cohort.timelines.items()} == {"a": 10, "b": 10}
    rows = [f"{name},{time},100" for name, time in zip(["a", "a", "", "b", "b"], TIMES, strict=False)]
    cohort = read_cohort(table(tmp_path / "a.csv", "patient,time,glucose", *rows))
    assert {name: len(each.glucose) for name, each in cohort.timelines.items()} == {"a": 2, "b": 2}


@pytest.mark.parametrize(("title", "is_alone"), [("Blood Glucose", True), ("glucose", False)])
def test_a_meters_table_gives_finger_sticks(tmp_path, title, is_alone):
    meter = sensor(tmp_path / "meter.csv", TIMES[::60] + pd.Timedelta(days=1), [90, 200, 150, 70, 110], title)
    if not is_alone:
        sensor(tmp_path / "sensor.csv")
    timeline = read_patient(tmp_path)
    assert (len(timeline.glucose), len(timeline["fingerstick_mg_dl"])) == (0 if is_alone else 288, 5)
    assert len(read_patient(meter, columns={"glucose": title}).glucose) == 5


def test_error_codes_are_dropped_however_they_are_written(tmp_path):
    assert read_patient(entries(tmp_path / "a.json", 120, 38.0, "5.0", 10.0, 9.0, 130)).glucose.value.tolist() == [
        120,
        130,
    ]
    assert read_patient(sensor(tmp_path / "a.csv", TIMES[:3], [120, 38.0, 39], "sgv")).glucose.value.tolist() == [
        120,
        39,
    ]


@pytest.mark.parametrize(
    ("device", "values", "count"),
    [("xDrip-DexcomG5", [390, 400], 1), ("share2", [390, 400], 0), ("app", [400, 400], 2), ("app", [400, 400, 401], 1)],
)
def test_xdrips_cap_is_flagged_as_high(tmp_path, device, values, count):
    assert len(flagged(read_patient(entries(tmp_path / "a.json", *values, device=device)), Flag.HIGH)) == count


@pytest.mark.parametrize(
    ("kept", "copied", "offset_h"),
    [
        (slice(24), slice(24), 3),
        (slice(288), slice(100, 140), 5),
        (slice(288), slice(200, 240), -4),
        (slice(288), slice(100, 220), -1),
        (slice(288), slice(288), 1),
    ],
    ids=["into a gap", "among later readings", "among earlier readings", "over its own originals", "all of it"],
)
def test_history_that_was_uploaded_again_hours_off_is_dropped(tmp_path, kept, copied, offset_h):
    times = TIMES[kept].append(TIMES[copied] + pd.Timedelta(hours=offset_h))
    order = times.argsort(kind="stable")
    timeline = read_patient(sensor(tmp_path / "a.csv", times[order], np.array(GLUCOSE[kept] + GLUCOSE[copied])[order]))
    assert timeline.glucose.value.tolist() == GLUCOSE[kept]
    assert f"repeat those of {abs(offset_h)} h" in str(*noted(timeline, "warning"))


@pytest.mark.parametrize("decimals", [1, 2, 12])
def test_a_slow_ramp_is_dropped_from_any_table(tmp_path, decimals):
    glucose = [*GLUCOSE[:100], *np.linspace(GLUCOSE[99], GLUCOSE[99] + 7, 62)[1:-1].round(decimals), GLUCOSE[99] + 7]
    timeline = read_patient(sensor(tmp_path / "a.csv", TIMES[:170], [*glucose, *GLUCOSE[:9]]))
    assert timeline.glucose.value.tolist() == [*GLUCOSE[:100], glucose[-1], *GLUCOSE[:9]]


def test_of_lines_between_sparse_readings_only_the_readings_stay(tmp_path):
    steps, readings = [0, 40, 61, 100, 130, 250, 287], [235, 236, 150, 150, 180, 97, 211]
    timeline = read_patient(sensor(tmp_path / "a.csv", glucose=np.interp(range(288), steps, readings)))
    assert timeline.glucose.value.tolist() == readings


@pytest.mark.parametrize("period", [12, 20, 24, 46, 100])
@pytest.mark.parametrize("decimals", [1, 2, 12])
def test_a_smooth_curve_is_no_ramp(tmp_path, period, decimals):
    glucose = (150 + 50 * np.sin(np.arange(288) / period)).round(decimals)
    assert len(read_patient(sensor(tmp_path / "a.csv", glucose=glucose)).glucose) == 288


@pytest.mark.slow
def test_damaged_exports_give_a_timeline_or_a_clear_error():
    assert {check(number) for number in range(100)} == {True, False}
