"""A site has one time zone, and every local time goes through its rules."""

import json
import re
from datetime import timedelta

import pytest

from glucofed import GlucofedError, read_patient, write_plain_table
from glucofed_client.storage.folder import Membership
from glucofed_client.training.snapshot import site_cohort
from tests.support.commands import glucofed_cli
from tests.support.nightscout import entry, stand_in
from tests.support.records import json_file, write
from tests.support.served import eventually
from tests.support.ward import NOW, ago, sensor, text_of

HEADER = "time,glucose_mg_dl,bolus_u,carbs_g"
ROWS = ("2026-10-24T08:00{},100,40,60", "2026-10-24T08:05{},350,,", "2026-10-24T10:00{},110,40,")


def correction_link(ward, day, value):
    return next(
        link for link in re.findall(r'href="(/correct[^"]*)', ward.page(f"/day?id=p&date={day}")) if value in link
    )


@pytest.mark.parametrize(("stated", "hours"), [("", ("08", "10")), ("Z", ("10", "12"))], ids=["no zone", "UTC"])
def test_a_correction_stays_with_its_record_when_the_zone_is_changed(ward, machine_zone, stated, hours):
    """The other 40 U lie just where the wrong kind of move would look for them."""
    machine_zone("UTC")
    ward.export([HEADER, *(row.format(stated) for row in ROWS)])
    ward.start()
    assert ward.send("PUT", "2026-10-24T08:00", bolus_u=4).json()["replaced"] == 1
    assert ward.delete("2026-10-24T08:00", "carbs_g").is_success and ward.delete("2026-10-24T08:05").is_success
    assert ward.enter("2026-10-24T08:30", fingerstick_mg_dl="99").status_code == 303

    first, second = (f"2026-10-24T{hour}:" for hour in hours)
    for options in ({"timezone": "Europe/Berlin"}, {}):
        ward.start(**options)
        assert ward.records() == {f"{first}00:00+02:00": 4, f"{second}00:00+02:00": 40}
        assert not ward.records("carbs_g") and [*ward.records("glucose_mg_dl").values()] == [100, 110]
        assert ward.records("fingerstick_mg_dl") == {f"{first}30:00+02:00": 99}
        assert {change["time"][:14] for change in ward.get("changes")["changes"]} == {first}
    assert ward.send("POST", f"{first}00", carbs_g=60).status_code == 409
    ward.send("PUT", f"{first}00", bolus_u=5).raise_for_status()
    assert [*ward.start(timezone="Asia/Kathmandu").records().values()] == [5, 40]


def test_a_post_keeps_its_moment_if_it_gave_an_offset_and_else_what_the_clock_showed(ward):
    ward.start().post("2026-10-20T08:00", bolus_u=1)
    ward.post("2026-10-20T09:00+02:00", bolus_u=2)
    ward.start(timezone="Europe/London")
    assert ward.post("2026-10-20T07:00", bolus_u=3)["stored"] == ward.post("2026-10-20T08:00", bolus_u=1)["duplicates"]
    assert ward.records() == {
        f"2026-10-20T{at}+01:00": u for at, u in (("07:00:00", 3), ("08:00:00", 1), ("08:00:01", 2))
    }


def test_the_zone_is_stored_at_the_first_start_and_the_machines_no_longer_counts(ward, machine_zone):
    for patient in ("p", "q"):
        ward.export(sensor(100, 101), f"{patient}.csv")
    ward.start().enter(ago(1), carbs_g="20")
    machine_zone("America/New_York")
    ward.start()
    assert json.loads(ward.site.source_file.read_text())["timezone"] == "Europe/Berlin"
    assert {(each["status"], each["origin"]) for each in ward.listing()["patients"]} == {("live", NOW.isoformat())}


def test_a_site_that_joined_without_a_zone_gets_one_for_its_pages_and_its_runs(ward, machine_zone, timelines):
    write_plain_table(timelines[:1], ward.data / "all.csv")
    Membership(site="s", coordinator={"host": "localhost", "port": 1}, data=ward.data).write_json(
        ward.site.membership_file
    )
    ward.start()
    machine_zone("Asia/Tokyo")
    (timeline,) = site_cohort(ward.site, ward.site.membership()).timelines.values()
    assert timeline.to_datetime(timeline.period_s[0]).utcoffset() == timedelta(hours=1)


def test_a_machine_whose_zone_has_no_name_must_be_given_one(ward, machine_zone):
    machine_zone("XYZ-3")
    with pytest.raises(GlucofedError, match="Give --timezone"):
        ward.start()
    assert ward.start(timezone="Europe/Moscow").health()["status"] == "ok"


def test_a_typed_time_has_the_offset_of_its_own_day(ward):
    ward.export(sensor(100, 101))
    ward.start().enter("2026-10-24T18:00", fingerstick_mg_dl="99")
    assert ward.records("fingerstick_mg_dl") == {"2026-10-24T18:00:00+02:00": 99}
    assert "18:00 Finger stick 99" in ward.text("/day?id=p&date=2026-10-24")


def test_either_pass_of_a_repeated_time_can_be_entered_and_a_skipped_one_is_refused(ward):
    ward.export(sensor(100, 101))
    asked = ward.start().enter("2026-10-25T02:30", bolus_u="1")
    assert asked.status_code == 422 and "02:30 came twice" in text_of(asked.text) and not ward.records()
    for units, choice in enumerate(re.findall(r'name="pass" value="([^"]+)', asked.text), start=1):
        assert ward.enter("2026-10-25T02:30", bolus_u=str(units), **{"pass": choice}).status_code == 303
    assert ward.records() == {"2026-10-25T02:30:00+02:00": 1, "2026-10-25T02:30:00+01:00": 2}
    ward.submit(correction_link(ward, "2026-10-25", "value=1"), time="2026-10-25T02:30", value="3")
    assert ward.records()["2026-10-25T02:30:00+02:00"] == 3
    assert "02:30 does not exist" in text_of(ward.enter("2026-03-29T02:30", bolus_u="1").text)
    for time in ("2026-10-25T02:30", "2026-03-29T02:30"):
        assert "repeats or skips" in ward.send("POST", time, bolus_u=1).json()["detail"]


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25), ("2026-10-24", 24)])
def test_a_day_has_its_true_hours(ward, day, hours):
    ward.export(["time,glucose_mg_dl,basal_u_per_h", "2026-03-01T00:00,100,1", f"{day}T12:00,100,", f"{ago(0)},100,"])
    assert f"Insulin {hours}.0 U" in ward.start().text(f"/day?id=p&date={day}")


@pytest.mark.parametrize("ahead_min", [30 * 1440, 180, 20, 80 * 366 * 1440])
def test_a_row_from_the_future_is_set_aside_and_named(ward, ahead_min):
    ward.export([*sensor(60, 50, 45), f"{ago(-ahead_min)},130"])
    for _ in range(2):
        now = ward.start().get()
        assert (now["status"], now["current_mg_dl"], now["needs"]) == ("live", 45, ["low"])
        assert now["set_aside"][0].startswith("p.csv: set aside row 5: dated in the future")
        assert "Records dated in the future Low now 45" in ward.text("/") and "row 5" in ward.text("/patient?id=p")


@pytest.mark.parametrize("ahead_min", [30 * 1440, 180])
def test_it_hides_the_present_in_no_command(ward, ahead_min):
    file = ward.export([*sensor(*range(135, 44, -3)), f"{ago(-ahead_min)},130"])
    result = glucofed_cli("forecast", file, "--json")
    assert json.loads(result.stdout)["current_mg_dl"] == 45 and "row 33: dated in the future" in result.stderr
    assert json.loads(glucofed_cli("inspect", file, "--json").stdout)["patients"][0]["end"].startswith(ago(0))


def test_a_file_from_further_east_or_with_shifted_dates_is_read_whole(ward):
    for until_min in (-600, -400 * 1440):
        assert len(read_patient(ward.export(sensor(*range(100, 250), until_min=until_min))).glucose) == 150


def test_a_record_counts_once_its_time_has_come(ward, clock):
    ward.export([*sensor(100, 101), f"{ago(-15)},102"])
    assert ward.start().get()["current_mg_dl"] == 101
    clock.shift(11 * 60)
    ward.catch_up()
    assert (ward.get()["current_mg_dl"], ward.get()["set_aside"]) == (102, [])


def test_a_sensor_whose_clock_is_ahead_is_not_shown_as_live(ward):
    ward.export(sensor(*range(100, 160), until_min=-120))
    now = ward.start().get()
    assert (now["status"], now["forecast"]) == ("stale", None) and "Check the clock" in now["reason"]


def test_neither_an_export_nor_a_post_that_is_wholly_in_the_future_hides_the_present(ward, clock):
    ward.export(sensor(130, until_min=-3000))
    ward.start().post(ago(0), glucose_mg_dl=140)
    ward.post(ago(60), glucose_mg_dl=45)
    clock.shift(-3600)
    now = ward.start().get()
    assert (now["status"], now["current_mg_dl"], len(now["set_aside"])) == ("live", 45, 2)
    clock.shift(3600)
    assert ward.get()["current_mg_dl"] == 140


def test_nor_does_a_feed(ward, tmp_path):
    with stand_in() as server:
        server.add("entries", [entry(NOW.timestamp(), 45), entry(NOW.timestamp() + 30 * 86_400, 130)])
        ward.cli("follow", "add", "p", server.url, "--token-file", write(tmp_path / "token", server.token))
        eventually(ward.start().listed)
        assert ward.get()["current_mg_dl"] == 45 and "dated in the future" in ward.get()["set_aside"][0]
    assert len(read_patient(json_file(tmp_path / "e.json", server.all("entries"))).glucose) == 1
