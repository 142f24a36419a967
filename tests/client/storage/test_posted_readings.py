"""Posted records beside the exports, on the ward and in a run."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from glucofed import GlucofedError, read_cohort
from glucofed_client.storage.folder import Membership
from glucofed_client.training.snapshot import site_cohort
from tests.support.records import write
from tests.support.served import post, url_of


def run_sees(ward):
    return site_cohort(ward.site, Membership(site="s", coordinator={"host": "localhost", "port": 1}, data=ward.data))


def test_posts_extend_an_export_which_stands_where_it_has_them_too(ward):
    rows = ["2024-06-01 08:00,100,", "2024-06-01 08:05,110,4", "2024-06-01 08:10,120,", "2024-06-01 08:15,125,1"]
    ward.export(["time,glucose_mg_dl,bolus_u", *rows])
    ward.start().post("2024-06-01T08:02:00+02:00", bolus_u=4)
    ward.post("2024-06-01T08:15:20+02:00", glucose_mg_dl=126)
    ward.post("2024-06-01T08:20:00+02:00", glucose_mmol_l=7.5, bolus_u=1, carbs_g=0)
    assert [*ward.records("glucose_mg_dl").values()] == [100, 110, 120, 125, pytest.approx(135.12)]
    assert ward.records() == {f"2024-06-01T08:{at}:00+02:00": u for at, u in (("05", 4), ("15", 1), ("20", 1))}
    assert not ward.records("carbs_g")


def test_posts_keep_their_local_time_across_the_end_of_summer_time(ward):
    ward.export(["time,glucose_mg_dl", "2024-10-27 01:50,100"])
    for at in ("00:30", "01:30"):
        ward.start().post(f"2024-10-27T{at}Z", glucose_mg_dl=110)
    assert [time[11:] for time in ward.records("glucose_mg_dl")] == [
        "01:50:00+02:00",
        "02:30:00+02:00",
        "02:30:00+01:00",
    ]


def test_a_dose_posted_in_summer_is_not_doubled_by_a_later_export_on_a_wall_clock(ward):
    for day, units in (("10-01", 4), ("11-01", 5), ("11-02", 6)):
        ward.start().post(f"2024-{day}T08:00", bolus_u=units)
    ward.export(["time,glucose_mg_dl,bolus_u", "2024-10-01 08:00,100,4", "2024-11-01 08:00,100,5"])
    assert [*ward.records().values()] == [4, 5, 6]


def test_a_posts_offset_does_not_move_an_export(ward):
    ward.export(["time,glucose_mg_dl", "2024-06-01 08:00,100"])
    ward.start().post("2024-06-01T07:00-04:00", carbs_g=20)
    assert ward.records("glucose_mg_dl") == {"2024-06-01T08:00:00+02:00": 100}


def test_a_run_reads_posted_patients_even_from_a_folder_without_exports(ward, timelines):
    glucose = timelines[0].glucose
    times = (timelines[0].to_datetime(time_s).isoformat() for time_s in glucose.time_s)
    rows = [{"time": time, "glucose_mg_dl": value} for time, value in zip(times, glucose.value, strict=True)]
    post(ward.start(), "p", rows).raise_for_status()
    ward.post("2024-01-01T00:00", "brief", glucose_mg_dl=100)
    cohort = run_sees(ward)
    np.testing.assert_array_equal(cohort.timelines["p"].glucose.value, glucose.value)
    assert "too little data" in cohort.left_out["brief"]


def test_posts_do_not_hide_why_a_patients_export_cannot_be_read(ward):
    ward.export(["time,glucose_mg_dl", "2024-01-01 08:00,100"], "other.csv")
    ward.export("half a fi")
    ward.start().post("2024-01-01T08:00", glucose_mg_dl=100)
    assert run_sees(ward).left_out["p"] == ward.listing()["left_out"]["p"] == read_cohort(ward.data).left_out["p"]


def test_a_later_format_or_a_damaged_file_is_refused_and_left_alone(ward):
    ward.start().stop()
    with closing(sqlite3.connect(ward.site.posted.file)) as database:
        database.execute("PRAGMA user_version = 5")
    with pytest.raises(GlucofedError, match="has format 5"):
        ward.start()
    write(ward.site.posted.file, text := "not a database" * 100)
    with pytest.raises(GlucofedError, match=r"Cannot use .*readings\.db.*site restore"):
        ward.start()
    ward.stop()
    assert "move it out" in ward.cli("accept-loss", "--yes").stderr and ward.site.posted.file.read_text() == text


def test_a_run_does_not_learn_from_posted_readings_that_were_interpolated(ward, timelines):
    real = timelines[0].glucose.value[:400].round()
    filled = np.interp(np.arange(3 * len(real) - 2) / 3, np.arange(len(real)), real)
    times = (np.datetime64("2024-06-01T00:00") + 5 * np.arange(len(filled))).astype(str)
    rows = [{"time": f"{time}Z", "glucose_mg_dl": value} for time, value in zip(times, filled, strict=True)]
    ward.start().client.post(url_of("p", "readings"), json={"readings": rows}).raise_for_status()
    kept = run_sees(ward).timelines["p"].glucose
    assert not (kept.time_s % 900).any() and len(kept) > 0.8 * len(real)
