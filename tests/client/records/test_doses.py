"""Doses that come by several ways, basal insulin that ends, and the needs of a patient without a live sensor."""

import re
from datetime import timedelta

import numpy as np
import pytest

from glucofed import inspect, read_patient
from glucofed.features.logs import recent_basal
from tests.support.nightscout import entry, stand_in, treatment
from tests.support.records import json_file, write
from tests.support.served import eventually, url_of
from tests.support.ward import NOW, ago, sensor

HEADER = "time,glucose_mg_dl,bolus_u,carbs_g"


def pump(bolus="", carbs=""):
    return [HEADER, f"{ago(60)},100,,", f"{ago(30)},100,{bolus},{carbs}", f"{ago(0)},100,,"]


def amounts(ward, column="bolus_u"):
    return [*ward.records(column).values()]


def second_buttons(ward, page="/day?id=p"):
    return re.findall(r'action="(/second[^"]*)', ward.page(page))


@pytest.mark.parametrize("is_typed_first", [True, False])
def test_different_amounts_at_one_minute_both_count_and_are_corrected_apart(ward, is_typed_first):
    ward.export(pump() if is_typed_first else pump(bolus=0.3))
    assert ward.start().enter(ago(30), bolus_u="7").status_code == 303
    ward.export(pump(bolus=0.3))
    assert amounts(ward) == amounts(ward.start()) == [0.3, 7] and not second_buttons(ward)
    for link, units in zip(re.findall(r'href="(/correct[^"]*bolus[^"]*)', ward.page("/day?id=p")), "56", strict=True):
        assert ward.submit(link, time=ago(30), value=units).status_code == 303
    assert amounts(ward) == amounts(ward.start()) == [5, 6]
    assert ward.delete(ago(30), "bolus_u").json() == {"deleted": 1} and amounts(ward) == [5]


@pytest.mark.parametrize("apart_min", [13, 0])
def test_a_merge_of_equal_amounts_is_shown_and_staff_can_say_that_it_was_a_second_one(ward, apart_min):
    ward.export(pump(carbs=15))
    ward.start().enter(ago(30 - apart_min), carbs_g="15")
    assert amounts(ward, "carbs_g") == [15] and ward.get("changes")["merged"][0]["counted_at"].startswith(ago(30))
    assert f"Counted once: Carbs of 15 g, entered for {ago(30 - apart_min)[-5:]}" in ward.text("/patient?id=p")
    (button,) = second_buttons(ward)
    assert [ward.submit(button).status_code for _ in range(2)] == [303, 303]
    assert amounts(ward, "carbs_g") == amounts(ward.start(), "carbs_g") == [15, 15] and not second_buttons(ward)
    assert "Counted 15 g as a second one" in ward.text("/day?id=p")
    ward.delete(ago(30 - apart_min), "carbs_g")
    assert amounts(ward, "carbs_g") == [15]


def test_a_second_one_is_not_counted_a_third_time_once_the_export_has_it_too(ward):
    ward.export(pump(carbs=15))
    ward.start().enter(ago(17), carbs_g="15")
    ward.submit(*second_buttons(ward))
    ward.export([*pump(carbs=15), f"{ago(18)},,,15"])
    assert amounts(ward, "carbs_g") == [15, 15]


def test_one_exported_dose_stands_for_at_most_one_other(ward):
    ward.export(pump(bolus=2))
    for minutes in (31, 25):
        ward.start().post(ago(minutes), bolus_u=2)
    assert [time[11:16] for time in ward.records()] == ["11:30", "11:35"]


def test_deleting_a_typed_dose_does_not_delete_the_pumps(ward):
    ward.export(pump())
    ward.start().enter(ago(30), bolus_u="4")
    ward.delete(ago(30), "bolus_u")
    ward.export(pump(bolus=4))
    assert amounts(ward) == [4]


def test_a_feed_is_put_together_by_the_same_rules(ward, tmp_path):
    now_s = NOW.timestamp()
    with stand_in() as server:
        server.add("entries", [entry(now_s, 100)])
        server.add("treatments", [treatment(now_s - 1680, insulin=40), treatment(now_s - 1800, carbs=20)])
        ward.cli("follow", "add", "p", server.url, "--token-file", write(tmp_path / "token", server.token))
        eventually(ward.start().listed)
        ward.send("PUT", ago(28), bolus_u=4).raise_for_status()
        ward.export(pump(bolus=40, carbs=15))
        assert (amounts(ward), amounts(ward, "carbs_g")) == ([4], [15, 20])
        ward.export([*pump(bolus=40), f"{ago(20)},,,20"])
        assert amounts(ward, "carbs_g") == [20]
        ward.submit(*second_buttons(ward))
        assert amounts(ward, "carbs_g") == [20, 20] and not second_buttons(ward)


def export_pump_that_stops(ward):
    ward.export(["time,glucose_mg_dl", *(f"2026-10-{day}T11:55,100" for day in range(20, 28))], "p/sensor.csv")
    ward.export(["time,basal_u_per_h,bolus_u", "2026-10-20T00:00,1,", "2026-10-21T12:00,,2"], "p/pump.csv")


def test_basal_insulin_ends_with_the_pumps_export(ward, tmp_path):
    export_pump_that_stops(ward)
    last, after = (ward.start().text(f"/day?id=p&date=2026-10-{day}") for day in (21, 22))
    assert "2.0 bolus, 12.0 basal" in last and "records stop at 12:00" in last and "basal" not in after.lower()
    downloaded = write(tmp_path / "table.csv", ward.client.get(url_of("p", "readings")).text)
    for timeline in (read_patient(ward.data / "p"), read_patient(downloaded)):
        assert inspect(timeline)["totals"]["basal_u"] == 36 and [*timeline["basal_u_per_h"].value] == [1]
        # To a model, that is no log, and no suspension.
        assert not recent_basal(timeline, timeline.basal_ends_s[:1] + 3600).any()


def test_it_goes_on_with_the_next_export_and_for_a_day_with_a_posted_rate(ward):
    export_pump_that_stops(ward)
    ward.export(["time,basal_u_per_h,bolus_u", "2026-10-23T00:00,2,", "2026-10-23T06:00,,1"], "p/later.csv")
    ward.start().post("2026-10-26T00:00", basal_u_per_h=0.5)
    days = (re.findall(r"([\d.]+) basal", ward.text(f"/day?id=p&date=2026-10-{day}")) for day in range(22, 28))
    assert [*days] == [[], ["12.0"], [], [], ["12.0"], []]


def test_a_schedule_is_not_laid_over_another_devices_later_days(ward):
    start_s, schedule = (NOW - timedelta(days=5)).timestamp(), {"basal": [{"time": "00:00", "value": 1}]}
    json_file(ward.data / "entries.json", [entry(start_s, 100), entry(start_s + 86_400, 100)])
    json_file(
        ward.data / "profile.json",
        [{"startDate": "2020-01-01T00:00Z", "defaultProfile": "a", "store": {"a": schedule}}],
    )
    ward.export(sensor(100, 101), "sensor.csv")
    timeline = read_patient(ward.data, timezone="Europe/Berlin")
    assert inspect(timeline)["totals"]["basal_u"] == 24 and np.ptp(timeline["basal_u_per_h"].time_s) < 86_400


@pytest.mark.parametrize("sensor_min", [25, 300])
def test_without_a_live_sensor_the_needs_follow_the_newest_measurement(ward, sensor_min):
    ward.export(sensor(60, 55, until_min=sensor_min))
    assert "Low when last measured 55" in ward.start().text("/")
    ward.enter(ago(20), fingerstick_mg_dl="120")
    page, now = ward.text("/"), ward.get()
    assert "Low when" not in page and "20 min ago 27 Oct 2026, 11:40 120 mg/dL by finger stick" in page
    assert (now["needs"], now["low"], now["last_measurement"]["glucose_mg_dl"]) == ([], None, 120)
    ward.enter(ago(1), fingerstick_mg_dl="410")
    assert ward.get()["needs"] == ["high"] and "Finger stick 410 mg/dL" in ward.text("/patient?id=p")


@pytest.mark.parametrize("measured", [{"glucose_mg_dl": 150}, {"fingerstick_mg_dl": 150}, {"weight_kg": 70}])
def test_an_overdose_is_warned_of_without_a_live_sensor_for_as_long_as_it_acts(ward, clock, measured):
    ward.start().post(ago(120), **measured)
    ward.enter(ago(1), bolus_u="1")
    assert (ward.get()["needs"], ward.get()["insulin_on_board_u"]) == ([], None)
    ward.enter(ago(0), bolus_u="40")
    for page in ("/", "/patient?id=p", "/day?id=p&saved=1"):
        assert re.search(r"Unusual insulin:? 41.0 U on board", ward.text(page))
    assert (ward.get()["status"], ward.get()["needs"], ward.get()["unusual_insulin"]) == (
        "stale",
        ["unusual_insulin"],
        True,
    )
    clock.shift(6 * 3600)
    assert ward.get()["needs"] == [] and "Unusual" not in ward.text("/")


def test_a_badge_names_the_day_unless_it_is_today(ward, clock):
    ward.export(sensor(60, 55, until_min=60))
    assert "55 mg/dL by sensor at 11:00 No" in ward.start().text("/")
    clock.shift(13 * 3600)
    assert "55 mg/dL by sensor at 11:00 on 27 Oct" in ward.text("/")
