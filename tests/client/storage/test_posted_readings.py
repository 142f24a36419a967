"""Posted records beside the exports, and exports that change."""

import sqlite3
from contextlib import closing
from datetime import datetime
from time import tzset
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from glucofed import GlucofedError, read_cohort, read_patient
from glucofed.records.merging.live import merge_posted
from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_client.training.snapshot import site_cohort
from glucofed_client.ward import editing
from glucofed_client.ward.batch import Batch
from tests.support.records import records, table, write

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.fixture
def site(tmp_path):
    (site := SiteFolder(tmp_path / "site")).posted.create()
    return site


@pytest.fixture
def machine_in_london(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/London")
        tzset()
        yield
    tzset()


def post(site, *rows, zone=None, patient="p"):
    site.posted.change(
        patient, "test", editing.add(site.posted.of(patient), Batch(readings=rows).records(zone)).changes
    )
    return site.posted.of(patient).merged()


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
def test_posts_extend_an_export_which_stands_where_it_has_them_too(site, tmp_path, timezone):
    rows = ["2024-06-01 08:00,100,", "2024-06-01 08:05,110,4", "2024-06-01 08:10,120,", "2024-06-01 08:15,125,1"]
    exported = read_patient(table(tmp_path / "p.csv", "time,glucose_mg_dl,bolus_u", *rows), timezone=timezone)
    posted = post(
        site,
        {"time": "2024-06-01T08:02:00+02:00", "bolus_u": 4},
        {"time": "2024-06-01T08:15:20+02:00", "glucose_mg_dl": 126},
        {"time": "2024-06-01T08:20:00+02:00", "glucose_mmol_l": 7.5, "bolus_u": 1, "carbs_g": 0},
    )
    both = merge_posted(exported, posted)
    assert list(records(both, "glucose_mg_dl").values()) == [100, 110, 120, 125, 135.12]
    assert records(both, "bolus_u") == {f"2024-06-01T08:{at}+02:00": u for at, u in (("05", 4), ("15", 1), ("20", 1))}
    assert not len(both["carbs_g"])


def test_posts_keep_their_local_time_across_the_end_of_summer_time(site, tmp_path):
    exported = read_patient(table(tmp_path / "p.csv", "time,glucose_mg_dl", "2024-10-27 01:50,100"))
    rows = [{"time": f"2024-10-27T{at}Z", "glucose_mg_dl": 110} for at in ("00:30", "01:30")]
    both = merge_posted(exported, post(site, *rows, zone=BERLIN))
    assert [time[11:] for time in records(both, "glucose_mg_dl")] == ["01:50+02:00", "02:30+02:00", "02:30+01:00"]
    assert np.diff(both.glucose.time_s).tolist() == [2400, 3600]


def test_a_dose_posted_in_summer_is_not_doubled_by_a_later_export_on_a_wall_clock(site, tmp_path):
    rows = ["2024-10-01 08:00,100,4", "2024-11-01 08:00,100,5"]
    exported = read_patient(table(tmp_path / "p.csv", "time,glucose_mg_dl,bolus_u", *rows))
    doses = [{"time": f"2024-{day}T08:00", "bolus_u": dose} for day, dose in (("10-01", 4), ("11-01", 5), ("11-02", 6))]
    assert merge_posted(exported, post(site, *doses, zone=BERLIN))["bolus_u"].value.tolist() == [4, 5, 6]


@pytest.mark.parametrize(
    ("end", "posted_at", "offset"),
    [
        ("2024-06-01T08:00", "2024-01-15T08:00+00:00", "+01:00"),
        ("2024-12-01T08:00", "2024-06-15T08:00+02:00", "+00:00"),
        ("2024-03-31T08:00", "2024-03-30T22:00+00:00", "+01:00"),
        ("2024-06-01T08:00", "2024-06-01T07:00-04:00", "-04:00"),
    ],
)
def test_a_post_from_another_season_does_not_change_an_exports_age(
    machine_in_london, site, tmp_path, end, posted_at, offset
):
    exported = read_patient(table(tmp_path / "p.csv", "time,glucose_mg_dl", f"{end},100"))
    both = merge_posted(exported, post(site, {"time": posted_at, "carbs_g": 20}))
    assert records(both, "glucose_mg_dl") == {end + offset: 100}


@pytest.mark.parametrize("time", ["2024-10-27T02:30", "2024-03-31T02:30"])
def test_a_local_time_that_the_clock_repeats_or_skips_needs_its_offset(site, time):
    with pytest.raises(GlucofedError, match="Row 1: the clock repeats or skips"):
        post(site, {"time": time, "glucose_mg_dl": 100}, zone=BERLIN)


def test_a_run_reads_posted_patients_even_from_a_folder_without_exports(site, timelines, tmp_path):
    glucose = timelines[0].glucose
    times = (timelines[0].to_datetime(time_s).isoformat() for time_s in glucose.time_s)
    post(site, *({"time": time, "glucose_mg_dl": value} for time, value in zip(times, glucose.value, strict=True)))
    post(site, {"time": datetime(2024, 1, 1).isoformat(), "glucose_mg_dl": 100}, patient="brief")
    (tmp_path / "empty").mkdir()
    cohort = site_cohort(
        site, Membership(site="s", coordinator={"host": "localhost", "port": 1}, data=tmp_path / "empty")
    )
    np.testing.assert_array_equal(cohort.timelines["p"].glucose.value, glucose.value)
    assert "too little data" in cohort.left_out["brief"]


def test_posts_do_not_hide_why_a_patients_export_cannot_be_read(site, tmp_path):
    table(tmp_path / "data" / "other.csv", "time,glucose_mg_dl", "2024-01-01 08:00,100")
    write(tmp_path / "data" / "p.csv", "half a fi")
    post(site, {"time": "2024-01-01T08:00", "glucose_mg_dl": 100})
    membership = Membership(site="s", coordinator={"host": "localhost", "port": 1}, data=tmp_path / "data")
    assert site_cohort(site, membership).left_out["p"] == read_cohort(membership.data).left_out["p"]


def test_a_later_format_or_a_damaged_file_is_refused_and_left_alone(site):
    with closing(sqlite3.connect(site.posted.file)) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(GlucofedError, match="has format 3"):
        site.posted.patients()
    write(site.posted.file, "not a database" * 100)
    site.posted.create()
    with pytest.raises(GlucofedError, match=r"Cannot use .*readings\.db"):
        site.posted.patients()


def test_a_post_never_goes_to_a_file_that_was_removed_or_replaced(site, tmp_path):
    with site.posted.kept_open():
        post(site, {"time": "2024-01-01T08:00", "glucose_mg_dl": 100})
        for file in site.path.glob("readings.db*"):
            file.rename(tmp_path / file.name)
        with pytest.raises(GlucofedError, match=r"Cannot use .*readings\.db"):
            post(site, {"time": "2024-01-01T08:05", "glucose_mg_dl": 105})
        site.posted.create()
        assert post(site, {"time": "2024-01-01T08:10", "glucose_mg_dl": 110}).glucose.value.tolist() == [110]
