"""Records that look like readings, finger sticks, meals or insulin, and are none. Every sample here is made up."""

import json

import numpy as np
import pandas as pd
import pytest

from glucofed import inspect, load_model, read_patient, write_plain_table
from glucofed.clinical.glycaemia import glucose_summary
from glucofed.forecasting import backtest
from glucofed.physiology.habit import EnteredFactors, habit
from glucofed.physiology.on_board import on_board
from tests.shared.records.test_devices import CARELINK, TEN_O_CLOCK_MS, carelink_row, profile, treatment
from tests.shared.records.test_doses import insulin, nightscout, tidepool, warned
from tests.support.exports import totals
from tests.support.records import assert_same_timeline, json_file, table

COURSE = (140 + 50 * np.sin(np.arange(144) / 12)).round()
MOMENTS = pd.date_range("2024-03-01 00:00", periods=144, freq="5min")


def app(name, steps, later_s=0, higher=0):
    dates = ((step, TEN_O_CLOCK_MS + 1000 * (300 * step + later_s)) for step in steps)
    return [{"type": "sgv", "sgv": COURSE[step] + higher, "date": date, "device": name} for step, date in dates]


def glucose(folder, *apps):
    rows = sorted((row for own in apps for row in own), key=lambda row: -row["date"])
    return read_patient(json_file(folder / "entries.json", rows)).glucose.value.tolist()


@pytest.mark.parametrize("name", ["other", "same"])
@pytest.mark.parametrize(("later_s", "higher"), [(70, 0), (70, 12), (151, -20), (220, 45)])
def test_two_apps_make_no_zigzag(tmp_path, name, later_s, higher):
    second = app(name, range(5, 144), later_s, higher)
    assert glucose(tmp_path, app("same", range(144)), second[: -1 if higher == 0 else None]) == COURSE.tolist()


def test_the_second_app_fills_a_real_gap_and_no_single_missed_reading(tmp_path):
    kept = [*range(20), *range(21, 60), *range(72, 144)]
    found = glucose(tmp_path, app("a", kept), app("b", range(10, 100), 70, 20))
    assert found == [*COURSE[kept[:59]], *COURSE[60:72] + 20, *COURSE[72:]]


def test_a_denser_second_sensor_is_not_laid_between_the_readings(tmp_path):
    assert glucose(tmp_path, app("a", range(0, 144, 3)), app("b", range(30, 60), 70, 20)) == COURSE[::3].tolist()


def test_an_app_whose_name_keeps_changing_loses_nothing(tmp_path):
    assert glucose(tmp_path, *(app(f"phone {step}%", [step]) for step in range(144))) == COURSE.tolist()


def test_a_plain_table_keeps_both_apps_and_says_so(tmp_path):
    rows = (
        f"{at + pd.Timedelta(minutes=late)},{value + late}"
        for at, value in zip(MOMENTS, COURSE, strict=True)
        for late in (0, 2)
    )
    report = inspect(read_patient(table(tmp_path / "p.csv", "time,glucose_mg_dl", *rows)))
    assert report["counts"]["glucose_mg_dl"] == 288 and "take turns" in report["warnings"][0]


@pytest.mark.parametrize(("copies", "real", "kept"), [(20, 5, 5), (10, 20, 20), (2, 2, 2), (1, 5, 6), (3, 27, 30)])
def test_sensor_values_among_finger_sticks_are_dropped_unless_chance_explains_them(tmp_path, copies, real, kept):
    sensed = (f"{at},{value}," for at, value in zip(MOMENTS, COURSE, strict=True))
    values = [COURSE[4 * number + 2] + 15 * (number >= copies) for number in range(copies + real)]
    pricked = (f"{MOMENTS[4 * number + 2] + pd.Timedelta(minutes=3)},,{value}" for number, value in enumerate(values))
    timeline = read_patient(table(tmp_path / "p.csv", "time,cgm,meter", *sensed, *pricked))
    assert timeline["fingerstick_mg_dl"].value.tolist() == values[-kept:]


@pytest.mark.parametrize(
    ("entries", "boluses", "grams"),
    [
        ("12:00 12:01", "12:01", 40),
        ("12:00 12:01 12:03", "12:04", 40),
        ("12:00 12:02", "12:00 12:02", 80),
        ("12:00 12:02", "18:00", 80),
        ("12:00 12:20", "12:20", 80),
    ],
)
def test_a_meal_that_was_typed_again_for_one_bolus_counts_once(tmp_path, entries, boluses, grams):
    rows = [carelink_row(clock, carbs="40") for clock in entries.split()]
    rows += [carelink_row(clock, type="Normal", given="4") for clock in boluses.split()]
    assert totals(read_patient(table(tmp_path / "c.csv", CARELINK, *rows)))["carbs_g"] == grams
    events = [("wizard", "carbInput", 40, entries), ("bolus", "normal", 4, boluses)]
    rows = [
        {"type": kind, key: amount, "time": f"2024-03-01T{clock}:00Z"}
        for kind, key, amount, clocks in events
        for clock in clocks.split()
    ]
    assert totals(tidepool(tmp_path, *rows))["carbs_g"] == grams


def test_two_equal_foods_in_a_loop_are_two(tmp_path):
    foods = (treatment(clock, "Carb Correction", carbs=20) for clock in ("11:00", "11:01"))
    assert totals(nightscout(tmp_path, *foods, treatment("11:02", "Bolus", insulin=4)))["carbs_g"] == 40


@pytest.mark.parametrize(
    ("event", "fields", "units"),
    [
        ("Meal Bolus", {"insulin": 8, "type": "PRIMING"}, [0, 0]),
        ("Prime", {"insulin": 8}, [0, 0]),
        ("Bolus", {"insulin": 2, "notes": "Air shot"}, [0, 0]),
        ("<none>", {"insulin": 0, "insulinInjections": json.dumps([{"insulin": "Lantus", "units": 2}])}, [0, 0]),
        ("Meal Bolus", {"insulin": 8, "notes": "prime rib"}, [8, 0]),
        ("Combo Bolus", {"enteredinsulin": "14", "splitExt": "100", "duration": 1200, "notes": "Lantus"}, [0, 14]),
        ("Combo Bolus", {"relative": 1, "duration": 600, "insulinType": "Tresiba"}, [0, 10]),
        ("Combo Bolus", {"enteredinsulin": 6, "insulin": 3, "splitExt": 50, "duration": 60, "notes": "pizza"}, [6, 0]),
    ],
)
def test_priming_and_combo_boluses(tmp_path, event, fields, units):
    assert insulin(nightscout(tmp_path, treatment("11:00", event, **fields))) == units


@pytest.mark.parametrize(
    ("stop", "go", "basal_u"),
    [
        (("Note", {"notes": "PumpSuspend"}), ("Note", {"notes": "PumpResume"}), 2),
        (("Note", {"_type": "PumpSuspend"}), ("Note", {"_type": "PumpResume"}), 2),
        (("Temp Basal", {"reason": "suspend", "rate": 0, "duration": 0}), ("Note", {"notes": "later"}), 1),
        (("Temp Basal", {"reason": "suspend", "duration": 0}), ("Temp Basal", {"rate": 2, "duration": 30}), 2.5),
        (("Temp Basal", {"reason": "suspend", "rate": 0, "duration": 60}), ("Note", {"notes": "later"}), 3),
        (("Note", {"notes": "should I suspend pump?"}), ("Note", {"notes": "later"}), 4),
    ],
)
def test_each_apps_suspension(tmp_path, stop, go, basal_u):
    timeline = nightscout(tmp_path, treatment("11:00", stop[0], **stop[1]), treatment("13:00", go[0], **go[1]))
    assert totals(timeline)["basal_u"] == basal_u


@pytest.mark.parametrize(
    ("named", "offset_min", "noon_utc"),
    [("Africa/Cairo", 60, "11"), ("Africa/Cairo", None, "11"), ("Africa/Cairo", 120, "10"), ("Asia/Tokyo", -60, "13")],
)
def test_a_switch_follows_the_phones_clock(tmp_path, named, offset_min, noon_utc):
    profile(tmp_path / "p.json", "Europe/Berlin", ("00:00", 1))
    carried = {"timezone": named, "basal": [{"time": "00:00", "value": 1}, {"time": "12:00", "value": 2}]}
    timeline = nightscout(
        tmp_path, treatment("09:00", "Profile Switch", profileJson=json.dumps(carried), utcOffset=offset_min)
    )
    basal = timeline["basal_u_per_h"]
    assert str(basal.time_s[basal.value == 2][0].astype("datetime64[s]")) == f"2024-03-01T{noon_utc}:00:00"


def paradigm(path, *events):
    titles = (
        "Index,Date,Time,Bolus Volume Delivered (U),Sensor Glucose (mg/dL),Raw-Type,Raw-Values,Raw-ID,Raw-Device Type"
    )
    rows = (
        f'1,2024/03/{when[:2]},{when[3:]}:00,{"1" * (kind == "BolusNormal")},,{kind},"{values}",{raw_id},{pump}'
        for when, pump, kind, values, raw_id in ((*event, "", "")[:5] for event in events)
    )
    return read_patient(table(path / "c.csv", titles, *rows, "1,2024/03/02,12:00:00,,100,GlucoseSensorData,,,"))


def schedule(when, kind, raw_id, name, **rates):
    lines = [
        f"PATTERN_DATUM={raw_id}, RATE={rate}, START_TIME={int(hour[1:]) * 3_600_000}" for hour, rate in rates.items()
    ]
    pattern = kind.replace("Profile", "ProfilePattern")
    return [
        *((when, 522, kind, line) for line in reversed(lines)),
        (when, 522, pattern, f"PATTERN_NAME={name}", raw_id),
    ]


def test_a_pump_that_logs_only_its_schedules(tmp_path):
    timeline = paradigm(
        tmp_path,
        ("01 00:00", 523, "BasalProfileStart", "RATE=1.3"),
        ("01 02:00", 522, "BolusNormal"),
        *schedule("01 08:00", "ChangeBasalProfilePre", 1, "standard", h0=2),
        *schedule("01 08:00", "ChangeBasalProfile", 2, "standard", h0=0.5, h12=1),
        *schedule("01 20:00", "CurrentBasalProfile", 3, "pattern a", h0=3),
        ("01 18:00", 522, "ChangeActiveBasalProfilePattern", "PATTERN_NAME=pattern a"),
        ("01 19:00", 522, "ChangeActiveBasalProfilePattern", "PATTERN_NAME=standard"),
        ("02 06:00", 523, "BasalProfileStart", "RATE=0.1"),
    )
    assert inspect(timeline)["totals"]["basal_u"] == pytest.approx(
        2 * 1.3 + 6 * 2 + 4 * 0.5 + 6 + 3 + 5 + 6 * 0.5 + 6 * 0.1
    )


def test_a_rate_ends_with_its_pump_if_the_next_has_no_schedule(tmp_path):
    timeline = paradigm(tmp_path, ("01 00:00", 523, "BasalProfileStart", "RATE=1.5"), ("01 02:00", 522, "BolusNormal"))
    assert inspect(timeline)["totals"]["basal_u"] == 3 and warned(timeline, "lacks the basal schedule")


def pump_days(path, days, pumped, injected=()):
    rows = []
    for day in days:
        date = f"2024-03-{day:02}"
        rows += [f"{date} {hour:02}:00,120,,," for hour in range(24)]
        rows += [f"{date} {hour:02}:00,,1,," for hour in (0, 8, 16) if day in pumped]
        rows += [f"{date} 00:00,,,,20", *(f"{date} {hour}:00,,,5," for hour in (10, 18))] * (day in injected)
    return read_patient(table(path / "p.csv", "time,glucose_mg_dl,basal_u_per_h,bolus_u,long_insulin_u", *rows))


@pytest.mark.parametrize(
    ("days", "pumped", "injected", "hours"),
    [
        ([1, 2, 20, 21], [1, 2, 20, 21], [], 47 + 47),
        ([1, 2, 20, 21], [1, 2], [], 47),
        (range(1, 11), [1, 2], [], 40 + 24),
        (range(1, 11), [1, 2, 10], range(3, 10), 40 + 24 + 23),
    ],
)
def test_a_rate_does_not_outlive_its_pump_within_one_file(tmp_path, days, pumped, injected, hours):
    timeline = pump_days(tmp_path, days, pumped, injected)
    assert inspect(timeline)["totals"]["basal_u"] == hours
    write_plain_table([timeline], tmp_path / "again.csv")
    assert inspect(read_patient(tmp_path / "again.csv"))["totals"]["basal_u"] == hours


def test_days_without_any_rate_in_a_pumps_export_are_unknown_and_no_suspension(tmp_path):
    stretches = (
        {"type": "basal", "rate": 1, "duration": 3_600_000, "time": f"2024-03-{day}T10:00Z"} for day in ("01", "03")
    )
    timeline = tidepool(tmp_path, *stretches)
    first_s = timeline.period_s[0]
    assert timeline.has_basal_ended(first_s + np.array([1800, 86_400, 2 * 86_400 + 1800])).tolist() == [
        False,
        True,
        False,
    ]


def automatic_days(path, last_total_u):
    rows = []
    for day, total_u in enumerate([24, 20, 28, last_total_u], start=1):
        own = [carelink_row("00:00", given=str(total_u), source="CLOSED_LOOP_AUTO_INSULIN")]
        own += [carelink_row(clock, type="Normal", given="4") for clock in ("08:00", "13:00")]
        own += [
            carelink_row(f"{step // 4:02}:{step % 4 * 15:02}", sensor=f"{COURSE[step + day]:.0f}") for step in range(96)
        ]
        rows += [row.replace("03/01", f"03/0{day}") for row in own]
    return read_patient(table(path / f"{last_total_u}.csv", CARELINK, *rows))


def test_nothing_knows_a_days_total_before_the_day_has_ended(tmp_path):
    little, much = automatic_days(tmp_path, 6), automatic_days(tmp_path, 60)
    assert totals(much)["basal_u"] - totals(little)["basal_u"] == pytest.approx(54)
    write_plain_table([much], tmp_path / "plain.csv")
    converted, evening_s = read_patient(tmp_path / "plain.csv"), int(much.glucose.time_s[-8])
    assert_same_timeline(converted, much)
    expected = backtest(load_model(), little).forecast
    for other in (much, converted):
        np.testing.assert_array_equal(backtest(load_model(), other).forecast, expected)
        assert habit(other, evening_s, EnteredFactors()) == habit(little, evening_s, EnteredFactors())
        np.testing.assert_array_equal(*(on_board(own, evening_s).insulin_u for own in (other, little)))


def test_inspect_and_the_report_have_one_mean(tmp_path):
    minutes = [*range(120), *range(120, 480, 15)]
    rows = (f"{MOMENTS[0] + pd.Timedelta(minutes=at)},{(300 if at < 120 else 100) + at % 7}" for at in minutes)
    timeline = read_patient(table(tmp_path / "p.csv", "time,glucose", *rows))
    assert inspect(timeline)["mean_mg_dl"] == glucose_summary(timeline).mean_mg_dl == pytest.approx(154, abs=1)
