"""The access log's page, and the folds that it shows."""

import html
import re
import sqlite3
from contextlib import closing

import pytest

from glucofed.utils.database import new_database
from glucofed_client import Ward
from glucofed_client.storage.access_log import Actor, Selection
from glucofed_client.storage.access_log_schema import FIRST_SCHEMA
from glucofed_client.ward.pages import access_log
from tests.support.served import url_of
from tests.support.ward import ago, sensor, text_of

ANN, BO = Actor("ann", "sign-in", "10.0.0.1"), Actor("bo", "token")


@pytest.fixture
def ward(ward):
    for patient in ("p", "q"):
        ward.export(sensor(100, 110), f"{patient}.csv")
    return ward.start()


@pytest.fixture
def log(ward):
    with ward.site.access_log() as log:
        yield log


def rows(page):
    return [text_of(row) for row in re.findall(r"(?s)<tr><td.*?</tr>", page.text)]


def found(ward, **filters):
    return rows(ward.client.post("/access-log", data=filters))


def test_interleaved_repeats_fold_and_a_reload_with_other_patients_stays_findable(ward, log, clock):
    for minute in range(180):
        log.record(ANN, "view ward", ["p", "q"] if minute == 100 else ["p"])
        log.record(BO, "get forecast", ["p"])
        clock.shift(60)
    clock.shift(3600)
    log.record(ANN, "view ward", ["p"])
    assert found(ward, who="ann") == [
        "27 Oct 2026, 16:00 ann sign-in from 10.0.0.1 view ward p",
        "27 Oct 2026, 13:40 ann sign-in from 10.0.0.1 view ward p , q",
        "27 Oct 2026, 12:00 to 14:59 179 times ann sign-in from 10.0.0.1 view ward p",
    ]
    assert found(ward, action="Get forecast") == ["27 Oct 2026, 12:00 to 14:59 180 times bo token get forecast p"]
    assert [row[13:18] for row in found(ward, search="q", who="ann")] == ["13:40"]
    assert sum(entry.who == "bo" for entry in log.entries("p")) == 180


def test_patients_are_found_by_label_and_days_by_the_sites_clock(ward, log, clock):
    ward.client.patch(url_of("q", "details"), json={"label": "Müller, bed 2"})
    clock.shift(12.5 * 3600)
    log.record(ANN, "view patient", ["q"])
    (row,) = found(ward, search="mueller", who="ann", **{"from": "2026-10-28", "to": "2026-10-28"})
    assert row.startswith("28 Oct 2026, 00:30") and "Müller, bed 2" in row
    for filters, said in [
        ({"who": "ann", "to": "2026-10-27"}, "No entry matches"),
        ({"search": "bed 3"}, "No entry matches"),
        ({"from": "2026-10-28", "to": "2026-10-27"}, "lies after"),
        ({"from": "yesterday"}, "Give each day as"),
    ]:
        assert said in ward.client.post("/access-log", data=filters).text
    assert log.patients() == {"q"}


def test_paging_neither_skips_nor_repeats_while_entries_arrive(ward, log, monkeypatch):
    monkeypatch.setattr(access_log, "ROWS", 3)
    for number in range(8):
        log.record(ANN, "view patient", [f"n{number}"])
    page, seen = ward.client.post("/access-log", data={"who": "ann"}), []
    for turn in range(3):
        seen += [row[-2:] for row in rows(page)]
        for patient in ("n0", "n7", f"new{turn}"):
            log.record(ANN, "view patient", [patient])
        for older in re.findall(r'href="([^"]*)" rel="next"', page.text):
            page = ward.client.get(html.unescape(older))
    assert seen == [f"n{number}" for number in reversed(range(8))] and "Older" not in page.text


def test_a_change_names_its_record_without_values_until_the_patient_is_erased(ward):
    for minutes in (50, 45, 40):
        ward.post(ago(minutes), glucose_mg_dl=177)
    ward.enter(ago(30), bolus_u="7.25")
    ward.enter(ago(20), carbs_g="77")
    ward.delete(ago(30))
    ward.submit("/details?id=p", label="Zed")
    assert [row.partition("testclient ")[2] for row in found(ward, search="p")] == [
        "change details Label p ( Zed )",
        "delete readings Bolus, 27 Oct 2026, 11:30 p ( Zed )",
        "enter record Carbs, 27 Oct 2026, 11:40 p ( Zed )",
        "enter record Bolus, 27 Oct 2026, 11:30 p ( Zed )",
        "add readings Sensor reading, 3 records, 27 Oct 2026, 11:10 to 11:20 p ( Zed )",
    ]
    Ward(ward.site.path).forget("p")
    assert found(ward, search="p", action="Delete readings")[0].endswith("delete readings Erased or unknown")
    assert not re.search(b"Zed|bolus_u", b"".join(file.read_bytes() for file in ward.site.path.glob("access.db*")))


def test_a_log_of_the_first_format_keeps_its_entries_and_is_folded(ward):
    ward.stop()
    file, times_s = ward.site.path / "access.db", range(0, 30 * 3600, 60)
    with new_database(file, 1, FIRST_SCHEMA) as database:
        database.execute("INSERT INTO salt VALUES ('salt')")
        entry = "INSERT INTO entries VALUES (NULL, ?, 'ann', 'token', NULL, 'view ward', 'done', 1)"
        database.executemany(entry, zip(times_s))
    with ward.site.access_log() as log:
        assert [entry.time.timestamp() for entry in log.entries()] == list(times_s)
        assert [fold.entries for fold in log.folds(Selection(who="ann"), None, 9)] == [6 * 60, 24 * 60]
    with closing(sqlite3.connect(file)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (2,)
