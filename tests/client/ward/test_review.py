"""The weekly review: its list, limits, marks and download."""

import csv
import html
import io
import re
from datetime import timedelta

import pytest

from glucofed.clinical import triage
from glucofed_client import Ward
from tests.support.ward import NOW, text_of

DEFAULTS = {"very_low": 1, "low": 4, "very_high": 5, "high": 25, "falling_range": 15, "little_wear": 70}
PER_DAY = 96


def export(values, until_days=0):
    """Readings 15 minutes apart."""
    end = NOW - timedelta(days=until_days)
    rows = [f"{(end - timedelta(minutes=15 * back)).isoformat()},{value}" for back, value in enumerate(values[::-1])]
    return ["time,glucose_mg_dl", *rows[::-1]]


def week(mg_dl=120, share=0):
    count = round(7 * PER_DAY * share)
    return [mg_dl] * count + [120 + step % 7 for step in range(7 * PER_DAY - count)]


@pytest.fixture
def clinic(ward):
    ward.export(export(week(60, 0.1) + week(60, 0.06)), "p.csv")
    ward.export(export(week(), until_days=20), "gone.csv")
    return ward.start(timezone="Europe/Berlin")


def review(ward, days=7):
    return ward.client.get("/v1/review", params={"days": days}).raise_for_status().json()


def first(ward):
    return review(ward)["patients"][0]


def limits_form(ward):
    return dict(re.findall(r'<input[^>]* name="(\w+)"[^>]* value="([^"]*)"', ward.page("/review/limits")))


def undo_address(ward):
    return re.search(r'action="(/review/unmark[^"]*)"', ward.page("/review?days=7"))[1]


def log(ward):
    return [(entry["action"], entry["patients"]) for entry in Ward(ward.site.path).access_log()]


def test_patients_come_worst_first_and_those_without_data_apart(ward):
    for name, values in {"fine": week(), "worse": week(60, 0.2), "high": week(200, 0.5), "a": week(50, 0.02)}.items():
        ward.export(export(values), f"{name}.csv")
    ward.export(export(week(60, 0.1) + week(60, 0.06)), "p.csv")
    ward.export(export(week(), until_days=4), "stopped.csv")
    ward.export(export(week(), until_days=8), "gone.csv")
    ward.export(export(week(50, 1), until_days=-30), "future.csv")
    found = review(ward.start(timezone="Europe/Berlin"))
    by_id = {row["patient"]: row for row in found["patients"]}
    assert [(name, row["group"]) for name, row in by_id.items()] == [
        *[("a", "very_low"), ("worse", "low"), ("p", "low"), ("high", "high")],
        *[("stopped", "little_wear"), ("fine", "meeting_targets")],
    ]
    assert [(row["patient"], row["last_reading"]) for row in found["without_data"]] == [
        *[("gone", "2026-10-19T13:00:00+02:00"), ("future", None)]
    ]
    assert by_id["stopped"]["wear_percent"] == pytest.approx(100 * 3 / 7, abs=0.2)
    assert by_id["p"]["change"]["time_below_range_percent"] == pytest.approx(-4, abs=0.1)
    assert by_id["p"]["flagged_twice"] and not by_id["worse"]["flagged_twice"] and by_id["worse"]["change"] is None
    assert found["limits"] == DEFAULTS and ward.client.get("/v1/review").json()["days"] == 14
    text = ward.text("/review?days=7")
    assert re.search(r"Very low Under 54 .* worse .* p Report Flagged twice running .* No data .* gone", text)
    assert log(ward)[-1] == ("view review", sorted([*by_id, "gone", "future"]))


@pytest.mark.parametrize("address", ["/v1/review", "/review", "/review.csv"])
def test_another_period_is_refused(ward, address):
    ward.start()
    assert ward.client.get(address).status_code == 200
    for days in ("1", "two", "", "14.5"):
        answer = ward.client.get(f"{address}?days={days}")
        assert answer.status_code == 422 and "7, 14 or 30" in answer.text


def test_figures_are_kept_until_the_record_changes_or_a_reading_leaves_the_period(clinic, clock, monkeypatch):
    before = first(clinic)
    with monkeypatch.context() as patch:
        patch.setattr(triage.Figures, "of", None)
        clock.shift(timedelta(minutes=10))
        assert first(clinic) == before
    clinic.post((NOW + timedelta(minutes=12)).isoformat(), glucose_mg_dl=40)
    assert first(clinic)["time_very_low_percent"] == 0
    clock.shift(timedelta(minutes=3))
    assert first(clinic)["time_very_low_percent"] > 0
    clock.shift(timedelta(days=3))
    assert first(clinic)["group"] == "little_wear"
    clock.move_to(NOW.timestamp())
    assert first(clinic) == before


def test_the_service_works_ahead_of_callers(clinic, clock, monkeypatch):
    first(clinic)
    clock.shift(timedelta(days=3))
    clinic.opened.catch_up()
    monkeypatch.setattr(triage.Figures, "of", None)
    assert first(clinic)["group"] == "little_wear" and review(clinic, 14)["patients"]


def test_limits_are_checked_stored_logged_and_reset(clinic):
    form = limits_form(clinic)
    for wrong in ("", "-1", "101", "nan", "1,000", "four"):
        answer = clinic.submit("/review/limits", **form | {"low": wrong, "high": "33"})
        assert answer.status_code == 422 and "“Low” must be a number" in answer.text and 'value="33"' in answer.text
    for _ in range(2):
        assert clinic.submit("/review/limits", **form | {"low": " 7,5 %"}).status_code == 303
    assert ("set review limits: low from 4 to 7.5", []) in log(clinic)
    assert first(clinic)["group"] == "meeting_targets"
    assert review(clinic.start())["limits"] == DEFAULTS | {"low": 7.5}
    assert "over 7.5% of the time (usually 4)" in clinic.text("/review")
    assert clinic.submit("/review/limits", **limits_form(clinic), defaults="1").status_code == 303
    assert review(clinic)["limits"] == DEFAULTS


def test_an_open_form_does_not_undo_a_colleagues_limits(clinic):
    form = limits_form(clinic)
    clinic.submit("/review/limits", **form | {"low": "6"})
    answer = clinic.submit("/review/limits", **form | {"high": "50"})
    assert answer.status_code == 409 and "over 6% of the time" in text_of(answer.text)
    assert review(clinic)["limits"] == DEFAULTS | {"low": 6}
    again = dict(re.findall(r'<input[^>]* name="(\w+)"[^>]* value="([^"]*)"', answer.text))
    assert clinic.submit("/review/limits", **again).status_code == 303
    assert review(clinic)["limits"] == DEFAULTS | {"low": 6, "high": 50}


def test_a_mark_is_made_once_and_undoing_it_brings_back_the_one_before(clinic, clock):
    assert clinic.submit("/review/mark?id=p&days=7").headers["location"].startswith("/review?days=7#")
    mark = first(clinic)["reviewed"]
    clock.shift(timedelta(minutes=5))
    clinic.submit("/review/mark?id=p")
    assert first(clinic.start())["reviewed"] == mark and mark["who"] == "site-token"
    clock.shift(timedelta(days=1))
    clinic.submit("/review/mark?id=p")
    assert first(clinic)["reviewed"]["time"].startswith("2026-10-28")
    address = undo_address(clinic)
    assert [clinic.submit(address).status_code for _ in range(2)] == [303, 303] and first(clinic)["reviewed"] == mark
    assert ("mark as reviewed", ["p"]) in log(clinic) and clinic.submit("/review/mark?id=nobody").status_code == 404


def test_only_an_editor_with_the_forms_key_changes_anything(clinic):
    statuses = {}
    for role in ("viewer", "feed", "editor"):
        client, token = clinic.stranger(), Ward(clinic.site.path).add_token(role, role)
        if role == "editor":
            client.post("/sign-in", data={"token": token})
        else:
            client.headers["authorization"] = f"Bearer {token}"
        statuses[role] = {client.get(address).status_code for address in ("/review", "/review.csv", "/v1/review")}
        for address in ("mark?id=p", "unmark?id=p&time=2026-01-01T00:00Z", "limits"):
            assert client.post(f"/review/{address}", data={"defaults": "1", "form_key": "old"}).status_code == 403
        assert ("Mark as reviewed" in client.get("/review").text) == (role == "editor")
    assert statuses == {"viewer": {200}, "feed": {403}, "editor": {200}} and first(clinic)["reviewed"] is None


def test_marks_and_limits_outlast_a_restore_and_a_mark_goes_with_its_patient(clinic, tmp_path):
    site = Ward(clinic.site.path)
    for patient in ("p", "gone"):
        clinic.submit(f"/review/mark?id={patient}")
    clinic.submit("/review/limits", **limits_form(clinic) | {"high": "50"})
    site.backup(tmp_path / "backup.zip")
    clinic.submit(undo_address(clinic))
    clinic.submit("/review/limits", **limits_form(clinic) | {"high": "40"})
    clinic.stop()
    (tmp_path / "nothing").mkdir()
    Ward(tmp_path / "alone").restore(tmp_path / "backup.zip", later=tmp_path / "nothing", confirm=lambda _: True)
    alone = type(clinic.site)(tmp_path / "alone")
    assert set(alone.reviewed.latest()) == {"p", "gone"} and alone.review_limits.read().limits.high == 50
    site.restore(tmp_path / "backup.zip")
    found = review(clinic.start())
    assert (
        found["limits"]["high"] == 40 and not found["patients"][0]["reviewed"] and found["without_data"][0]["reviewed"]
    )
    site.forget("gone")
    assert not review(clinic)["without_data"] and not list(clinic.site.path.rglob("gone*"))


def test_damaged_files_are_never_taken_for_good_ones(clinic):
    clinic.submit("/review/mark?id=p")
    clinic.site.reviewed.file("p").write_text("{")
    assert first(clinic)["reviewed"] is None
    clinic.site.review_limits.file.write_text('{"format": 1, "limits": {"low": -1}}')
    answer = clinic.client.get("/v1/review")
    assert answer.status_code == 503 and "delete it to return to the default limits" in answer.text


def test_labels_stay_text_in_the_download_and_on_the_page(clinic):
    label = '=1+1, "Søren" <b>'
    clinic.client.patch("/v1/patients/p/details", json={"label": label})
    answer = clinic.client.get("/review.csv?days=7")
    assert answer.content.startswith(b"\xef\xbb\xbf") and log(clinic)[-1] == ("download review", ["gone", "p"])
    low, gone = csv.DictReader(io.StringIO(answer.content.decode("utf-8-sig")))
    assert (low["label"], low["group"], low["flagged_twice"]) == (f"'{label}", "low", "yes")
    assert float(low["change_time_below_range_percent"]) == pytest.approx(-4, abs=0.1)
    assert (gone["group"], gone["wear_percent"]) == ("without_data", "")
    page = clinic.page("/review")
    assert "<b>" not in page and label in html.unescape(page) and "Søren" not in str(review(clinic))
