"""Doses that could be misread without any error. Every sample here is made up."""

import json
import math

import numpy as np
import pandas as pd
import pytest

from glucofed import inspect, read_patient, write_plain_table
from glucofed.records.insulins import rapid_share
from glucofed.records.quality import dose_warnings
from tests.shared.records.test_devices import CARELINK, by_clock, carelink_row, entries, profile, treatment
from tests.support.commands import glucofed_cli
from tests.support.exports import apple_health, juggluco, saved, totals
from tests.support.records import json_file, table, write

SCHEDULE = [{"time": "00:00", "value": 1}, {"time": "12:00", "value": 2}]


def nightscout(folder, *treatments):
    """With readings from 10:00 to 14:00 UTC, and a basal rate of 1 U/h unless the folder has a profile."""
    entries(folder / "e.json", *range(100, 149))
    if not (folder / "p.json").exists():
        profile(folder / "p.json", "UTC", ("00:00", 1))
    json_file(folder / "t.json", treatments)
    return read_patient(folder)


def tidepool(folder, *records):
    rows = [{"time": "2024-03-01T10:00:00Z", "timezoneOffset": 0, **record} for record in records]
    return read_patient(json_file(folder / "t.json", rows))


def insulin(timeline):
    return [round(timeline[channel].value.sum(), 3) for channel in ("bolus_u", "long_insulin_u")]


def warned(timeline, words):
    return any(words in warning for warning in dose_warnings(timeline))


@pytest.mark.parametrize(
    ("share", "names"),
    [
        (1, "NovoRapid;Humalog 200;Lyumjev;insulin aspart;Humulin R U-500;Fast-Acting;Schnellwirkend;rápida;bolus"),
        (0, "Lantus;Toujeo U-300;ABASAGLAR;NPH;Humulin N;Humulin I;Protaphane;Insuman Basal;longActing;Lente;Semglee"),
        (0.3, "NovoMix 30;Novolog Mix 70/30;Humulin 70/30;Humulin M3;Novolin 30R;Mixtard 30;Ryzodeg"),
        (0.25, "Humalog Mix25;Humalog Mix 75/25;Insuman Comb 25"),
        (math.nan, "Zyxulin;Humulin;premixed;Humalog + Lantus;fast and long;belong"),
    ],
)
def test_the_list_of_insulins(share, names):
    np.testing.assert_equal(
        {name: rapid_share(name) for name in names.split(";")}, dict.fromkeys(names.split(";"), share)
    )


NAMING = {
    "Nightscout": lambda folder, name: nightscout(folder, treatment("10:30", "<none>", insulin=20, insulinType=name)),
    "xDrip+": lambda folder, name: nightscout(
        folder, treatment("10:30", "<none>", insulin=20, insulinInjections=json.dumps([{"insulin": name, "units": 20}]))
    ),
    "Tidepool": lambda folder, name: tidepool(
        folder, {"type": "insulin", "dose": {"total": 20}, "formulation": {"name": name}}, {"type": "cbg", "value": 99}
    ),
    "table": lambda folder, name: read_patient(
        table(folder / "a.csv", "time,glucose,insulin,Insulin Name", f"2024-03-01 10:00,99,20,{name}")
    ),
}


@pytest.mark.parametrize("reader", NAMING)
@pytest.mark.parametrize(
    ("name", "expected"), [("Apidra", [20, 0]), ("Insulatard", [0, 20]), ("NovoMix 30", [6, 14]), ("Zyxulin", [0, 0])]
)
def test_an_insulins_name_decides_in_every_reader(tmp_path, reader, name, expected):
    timeline = NAMING[reader](tmp_path, name)
    assert insulin(timeline) == expected and warned(timeline, f"'{name}' is not in the list") == (name == "Zyxulin")


@pytest.mark.parametrize(
    ("fields", "expected", "is_warned"),
    [
        ({"insulinInjections": '[{"insulin":"Fiasp","units":5},{"insulin":"NPH","units":15}]'}, [5, 15], False),
        ({"insulinInjections": [{"insulin": "Fiasp", "units": 5}, {"insulin": "Q", "units": 15}]}, [5, 0], True),
        ({"insulinInjections": '[{"insulin":"unknown","units":20}]', "notes": "Tresiba 20u"}, [0, 20], False),
        ({"insulinInjections": '[{"insulin":"Lantus'}, [0, 0], True),
        ({"insulinInjections": "[]"}, [20, 0], False),
        ({"insulinType": "My evening", "notes": "Long-Acting"}, [0, 20], False),
        ({"insulinType": "My lunch", "notes": "Rapid-Acting"}, [20, 0], False),
        ({"notes": "forgot the Lantus last night"}, [20, 0], True),
        ({"notes": "long walk"}, [20, 0], False),
        ({"eventType": "Long-acting insulin"}, [0, 20], False),
    ],
)
def test_nightscouts_marks_of_long_acting_insulin(tmp_path, fields, expected, is_warned):
    timeline = nightscout(tmp_path, treatment("10:30", "<none>", insulin=20) | fields)
    assert (insulin(timeline), bool(dose_warnings(timeline))) == (expected, is_warned)


def test_tidepools_mixed_injection_and_exchanges(tmp_path):
    parts = [{"amount": 1, "simple": {"actingType": "short"}}, {"amount": 3, "simple": {"actingType": "long"}}]
    mixed = {"type": "insulin", "dose": {"total": 20}, "formulation": {"compounds": parts}}
    timeline = tidepool(tmp_path, mixed, {"type": "wizard", "carbInput": 4, "carbUnits": "exchanges"})
    assert totals(timeline) == {"bolus_u": 5, "long_insulin_u": 15} and warned(timeline, "exchanges")


def test_a_type_column_moves_injections_but_does_not_guess_at_a_pumps_basal(tmp_path):
    rows = ["10:00,1,dinner", "12:00,1,Combo 50/50", "14:00,1,long walk", "22:00,14,basal"]
    pen = table(tmp_path / "pen.csv", "time,insulin,type", *(f"2024-03-01 {row}" for row in rows))
    assert insulin(read_patient(pen)) == [3, 14]
    rows = [f"2024-03-01 1{hour}:00,0.8,basal" for hour in range(4)]
    timeline = read_patient(table(tmp_path / "pump.csv", "time,insulin,type", *rows, "2024-03-01 15:00,3,bolus"))
    assert insulin(timeline) == [3, 0] and warned(timeline, "is a pump's")


@pytest.mark.parametrize(
    ("second", "uploader", "count"),
    [("30:02", "b", 1), ("31:30", "b", 1), ("30:02", "a", 1), ("31:00", "a", 2), ("36:00", "b", 2)],
)
def test_two_uploaders_of_one_meal_count_once_but_two_meals_twice(tmp_path, second, uploader, count):
    meal = treatment("10:30", "Meal Bolus", insulin=3, carbs=30, enteredBy="a")
    timeline = nightscout(tmp_path, meal, meal | {"created_at": f"2024-03-01T10:{second}Z", "enteredBy": uploader})
    assert (totals(timeline)["bolus_u"], totals(timeline)["carbs_g"]) == (3 * count, 30 * count)


def test_two_uploads_to_tidepool_and_a_nested_copy_count_once(tmp_path):
    bolus = {"type": "bolus", "normal": 2, "extended": 2, "duration": 600_000}
    again = bolus | {"time": "2024-03-01T10:00:20Z", "uploadId": "b"}
    timeline = tidepool(tmp_path, bolus, again, {"type": "wizard", "bolus": bolus})
    assert by_clock(timeline, "bolus_u") == {"10:00": 3, "10:05": 1}


def test_doses_that_were_uploaded_again_hours_off_count_once_and_a_routine_stays(tmp_path):
    doses = {"10:07": 3, "10:31": 1.5, "11:02": 0.7}
    again = {f"{int(clock[:2]) + 2}{clock[2:]}": units for clock, units in doses.items()}
    timeline = nightscout(tmp_path, *(treatment(clock, "Bolus", insulin=u) for clock, u in (doses | again).items()))
    assert by_clock(timeline, "bolus_u") == doses and warned(timeline, "repeat those of 2 h before")
    routine = (treatment(f"{hour}:00", "Bolus", insulin=1 + hour % 3) for hour in range(10, 22))
    assert len(nightscout(tmp_path, *routine)["bolus_u"]) == 12


@pytest.mark.parametrize("lasts", [{"duration": 20}, {"duration": 1_200_000}, {"durationInMilliseconds": 1_200_000}])
def test_durations_in_each_unit_spread_carbs_and_end_a_temporary_basal(tmp_path, lasts):
    timeline = nightscout(
        tmp_path,
        treatment("10:30", "Carb Correction", carbs=40, **lasts),
        treatment("11:00", "Temp Basal", absolute=4, **lasts),
        treatment("12:00", "Exercise", carbs=12, **lasts),
    )
    assert timeline["carbs_g"].value.tolist() == [10, 10, 10, 10, 12] and totals(timeline)["basal_u"] == 5


def test_negative_carbs_come_off_the_latest_meals(tmp_path):
    meals = {"03:00": 70, "10:10": 30, "10:40": 10, "11:00": -25, "13:00": 20}
    treatments = [treatment(clock, "Carb Correction", carbs=grams) for clock, grams in meals.items()]
    assert by_clock(nightscout(tmp_path, *treatments), "carbs_g") == {"03:00": 70, "10:10": 15, "13:00": 20}
    timeline = nightscout(tmp_path, treatments[0], treatments[3])
    assert totals(timeline)["carbs_g"] == 70 and warned(timeline, "negative carbs are more")


@pytest.mark.parametrize(("second", "grams"), [("-20", 30), ("-1", 50), ("2 BE", 50), ("7 g", 57)])
def test_a_tables_corrections_missing_values_and_typed_units(tmp_path, second, grams):
    timeline = read_patient(
        table(tmp_path / "a.csv", "time,carbs", "2024-03-01 10:00,50", f"2024-03-01 10:30,{second}")
    )
    assert totals(timeline)["carbs_g"] == grams and bool(dose_warnings(timeline)) == (grams == 50)


def switch(clock, name, **fields):
    return treatment(clock, "Profile Switch", profile=name, **fields)


def temporary(clock, minutes, **fields):
    return treatment(clock, "Temp Basal", duration=minutes, **fields)


@pytest.mark.parametrize(
    ("treatments", "basal_u"),
    [
        ([], 6),
        ([switch("11:00", "ill")], 10),
        ([switch("09:00", "ill"), switch("11:00", "usual (50%)", percentage=50, duration=120)], 7.5),
        ([switch("10:00", "ill", duration=180), switch("11:00", "usual")], 8),
        ([switch("10:00", "usual", timeshift=1)], 5),
        ([switch("10:00", "usual", timeshift=-3_600_000)], 7),
        ([switch("10:00", "new", percentage=200, profileJson=json.dumps({"basal": 0.25}))], 2),
        ([switch("10:00", "ill"), temporary("10:00", 60, percent=-50)], 10.5),
        ([temporary("10:00", 60, percent=100, rate=0.5)], 5.5),
        ([temporary("10:00", 60, temp="percent", rate=150)], 6.5),
        ([temporary("10:00", 60, absolute=3, amount=2.5)], 7.5),
        ([temporary("10:00", 60, absolute=3, amount=1), temporary("10:30", 0)], 6.5),
        (
            [
                temporary("10:00", 120, absolute=3),
                treatment("10:30", "Suspend Pump"),
                treatment("11:00", "Resume Pump"),
            ],
            8.5,
        ),
        ([treatment("10:00", "Suspend Pump"), temporary("11:00", 60, absolute=3)], 7),
        ([temporary("10:00", 6000, absolute=0.5)], 2),
    ],
)
def test_the_basal_that_was_delivered(tmp_path, treatments, basal_u):
    store = {"usual": {"timezone": "UTC", "basal": SCHEDULE}, "ill": {"basal": [{"time": "00:00", "value": 3}]}}
    json_file(tmp_path / "p.json", [{"startDate": "2024-01-01T00:00:00Z", "defaultProfile": "usual", "store": store}])
    timeline = nightscout(tmp_path, treatment("10:00", "Note"), *treatments)
    assert totals(timeline)["basal_u"] == basal_u and not dose_warnings(timeline)


def test_a_switch_to_an_unknown_profile_is_warned_of(tmp_path):
    timeline = nightscout(tmp_path, switch("11:00", "other", percentage=200))
    assert totals(timeline)["basal_u"] == 4 and warned(timeline, "row 1: a switch names a profile")


@pytest.mark.parametrize(("zone", "basal_u"), [("GMT+01:00", 7), ("UTC-0130", 4.5), ("ETC/GMT+1", 5), ("Mars", 6)])
def test_an_old_profile_in_a_zone_of_any_spelling(tmp_path, zone, basal_u):
    json_file(tmp_path / "p.json", {"dia": 4, "timezone": zone, "basal": SCHEDULE})
    timeline = nightscout(tmp_path, treatment("10:00", "Note"))
    assert totals(timeline)["basal_u"] == basal_u and warned(timeline, "zone is not known") == (zone == "Mars")


@pytest.mark.parametrize("duration", [5 * 86_400_000, 5 * 1440], ids=["milliseconds", "minutes"])
def test_tidepools_flat_rate_over_days(tmp_path, duration):
    timeline = tidepool(tmp_path, {"type": "basal", "rate": 0.5, "duration": duration})
    assert inspect(timeline)["totals"] == {"basal_u": 60}


def carelink(folder, *rows):
    last = carelink_row("00:00", sensor="100").replace("03/01", "03/03")
    return read_patient(table(folder / "a.csv", CARELINK, carelink_row("00:00", basal="2", sensor="100"), *rows, last))


def test_carelinks_automatic_days_take_their_total_and_manual_days_their_schedule(tmp_path):
    timeline = carelink(
        tmp_path,
        carelink_row("00:00", given="11", source="CLOSED_LOOP_AUTO_INSULIN"),
        carelink_row("04:00", suspend="USER_SUSPEND"),
        carelink_row("06:00", suspend="NORMAL_PUMPING"),
    )
    assert [day["basal_u"] for day in inspect(timeline)["daily"]] == [11, 48, 0] and not len(timeline["bolus_u"])
    assert by_clock(timeline, "basal_u_per_h")["04:00"] == 0 and warned(timeline, "course within the day is not known")


@pytest.mark.parametrize("source", ["CLOSED_LOOP_MICRO_BOLUS", "CLOSED_LOOP_AUTO_INSULIN"])
def test_between_carelinks_automatic_doses_the_schedule_does_not_run(tmp_path, source):
    doses = (carelink_row(clock, given="0,1", source=source) for clock in ("00:00", "00:05", "00:11", "01:55"))
    assert inspect(carelink(tmp_path, *doses))["daily"][0]["basal_u"] == 0.4 + 22 * 2


def diary(folder, *daily_rows, titles="bolus_u,long_insulin_u,basal_u_per_h,carbs_g"):
    """Five days with the same entries, whose times and doses differ a little from day to day."""
    rows = ["2024-03-01 00:00,100", "2024-03-06 00:00,100"]
    rows += [f"2024-03-0{day} {row[:3]}{7 * day:02},{row[5:]}" for day in range(1, 6) for row in daily_rows]
    return inspect(read_patient(table(folder / "a.csv", f"time,glucose_mg_dl,{titles}", *rows)))


def test_inspect_gives_each_days_insulin_and_carbs(tmp_path):
    report = diary(tmp_path, "08:00,6,,,50", "19:00,14,,,90", "22:00,,20,,")
    day = {"insulin_u": 40, "bolus_u": 20, "basal_u": 0, "long_insulin_u": 20, "basal_percent": 50, "carbs_g": 140}
    assert report["daily"] == [{"date": f"2024-03-0{n}", **day, "is_whole": True} for n in range(1, 6)]
    assert not report["warnings"]


def test_a_day_is_the_patients_own_also_when_the_clocks_change(tmp_path):
    rows = ["2024-03-30 00:00,1,", "2024-03-31 23:59,,3", "2024-04-01 00:00,,5", "2024-04-02 00:00,0,"]
    timeline = read_patient(table(tmp_path / "a.csv", "time,basal_u_per_h,bolus_u", *rows), timezone="Europe/Berlin")
    assert [day["insulin_u"] for day in inspect(timeline)["daily"]] == [24, 23 + 3, 24 + 5, 0]


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (["08:00,5,,,50", "22:00,20,,,"], "a bolus of about 20 U is given near 22:00 on 5 days"),
        (["08:00,5.35,,,50", "13:00,3.1,,,30"], "a pump's boluses but no basal insulin on 5 days"),
        (["08:00,5,,10,50"], "insulin comes to over 200 U"),
        (["08:00,5,,,450", "13:00,5,,,400"], "carbs come to over 800 g"),
        (["08:00,12,,0.04,50"], "under 10% of all insulin"),
        (["08:00,,,1,50"], "over 90% of all insulin"),
        (["08:00,9,20,1,50"], "both a pump's basal and long-acting insulin"),
    ],
)
def test_inspect_warns_of_implausible_days(tmp_path, rows, warning):
    assert any(warning in each for each in diary(tmp_path, *rows)["warnings"])


def test_unread_columns_and_files_are_about_doses_only_if_they_hold_some(tmp_path):
    times = pd.date_range("2024-03-01", periods=3, freq="5min")
    table(tmp_path / "a.csv", "time,glucose,mood,basal,carb_ratio,Lantus", *(f"{at},100,3,0.8,10," for at in times))
    write(tmp_path / "pump.txt", "When\tBolus given\nnoon\t3\n")
    write(tmp_path / "address.txt", "Street\tTown\n")
    unread_file, unread_column = dose_warnings(read_patient(tmp_path))
    assert unread_file.startswith("pump.txt: not read")
    assert unread_column.startswith("a.csv: columns not read: 'basal', so doses may be missing")


@pytest.mark.parametrize("command", ["inspect", "forecast", "backtest", "convert", "delay", "physiology", "report"])
def test_every_command_says_that_doses_were_not_read(tmp_path, timelines, command):
    (tmp_path / "p").mkdir()
    write_plain_table(timelines[:1], tmp_path / "p" / "a.csv")
    table(tmp_path / "p" / "pen.csv", "time,glucose,insulin,insulin_type", "2024-01-02 10:01,,20,Zyxulin")
    out = ["--out", tmp_path / f"out.{'html' if command == 'report' else 'csv'}"]
    out *= command in ("backtest", "convert", "report")
    brief = ["--days", 2, "--sweeps", 200] * (command == "physiology")
    result = glucofed_cli(command, tmp_path / "p", *out, *brief)
    assert result.returncode == 0 and "'Zyxulin' is not in the list" in result.stdout + result.stderr
    assert command != "report" or "Zyxulin" in (tmp_path / "out.html").read_text()


def test_automatic_boluses_that_match_by_chance_are_no_repeat(tmp_path):
    units = 0.05 * np.random.default_rng(0).integers(1, 6, 5000)
    rows = map("{},{:.2f}".format, pd.date_range("2024-03-01", periods=len(units), freq="10min"), units)
    timeline = read_patient(table(tmp_path / "a.csv", "time,bolus", *rows))
    assert len(timeline["bolus_u"]) == len(units) and not timeline.notes


@pytest.mark.parametrize(
    "fields",
    [
        {"created_at": "2024-03-01T10:00:00Z", "enteredBy": "a"},
        {"date": {"$numberDouble": "1.7092872E+12"}, "eventType": "<none>", "app": "a"},
    ],
)
def test_a_treatment_needs_neither_its_event_type_nor_created_at(tmp_path, fields):
    timeline = read_patient(json_file(tmp_path / "t.json", [{"insulin": 9, "isBasalInsulin": True, **fields}]))
    assert by_clock(timeline, "long_insulin_u") == {"10:00": 9}


@pytest.mark.parametrize(
    ("files", "is_warned"),
    [
        (lambda: {"a.csv": b"time,glucose,cho\n2024-03-01 10:00,100,lots\n2024-03-01 10:05,100,\n"}, True),
        (lambda: {"a.csv": b"time,glucose,steps\n2024-03-01 10:00,100,lots\n2024-03-01 10:05,100,\n"}, False),
        (lambda: {name: data.replace(b"\t18\t", b"\tx\t") for name, data in juggluco().items()}, True),
        (lambda: {name: data.replace(b'value="18"', b'value="x"') for name, data in apple_health().items()}, True),
    ],
    ids=["carbs", "steps", "Juggluco", "Apple Health"],
)
def test_a_dose_that_is_no_number_is_warned_of_whatever_its_columns_title(tmp_path, files, is_warned):
    assert warned(read_patient(saved(tmp_path, files())), "is not a number") == is_warned
