"""The list's search and its risk of a low tonight, and the report's periods."""

import html
import re

import pytest

from glucofed.reports.phrases import night_risk_words
from glucofed_client.ward import assessment
from tests.support.ward import ago, sensor, text_of

NIGHT_RISKS = {"calm": 0.08, "high": 0.02, "low": 0.5, "new": None, "restless": 0.21, "stale": 0.9}
COURSES = {"calm": 110, "high": 395, "low": 60, "new": 130, "restless": 180, "stale": 120}


@pytest.fixture
def at_night(ward, monkeypatch):
    assess = assessment.assess

    def with_night_risk(*arguments, **options):
        found = assess(*arguments, **options)
        return found.model_copy(update={"night_low_risk": NIGHT_RISKS[found.patient]})

    monkeypatch.setattr(assessment, "assess", with_night_risk)
    for patient, glucose in COURSES.items():
        ward.export(sensor(*[glucose] * 30, until_min=90 if patient == "stale" else 0), f"{patient}.csv")
    ward.start().catch_up()
    return ward


def listed(page):
    return re.findall(r'<th scope="row"><a href="/patient\?id=(\w+)', page)


def tonight(page):
    return dict(zip(listed(page), map(text_of, re.findall(r'"Low tonight".*?>(.*?)</td>', page)), strict=False))


def link(page, words):
    return html.unescape(re.search(rf'href="([^"]*)">{words}', page)[1])


@pytest.mark.parametrize(
    ("probability", "words"),
    [
        (0, "Usual up to 1 in 20"),
        (0.149, "Usual about 1 in 7"),
        (0.15, "Raised about 1 in 6"),
        (0.349, "Raised about 1 in 3"),
        (0.35, "High about 2 in 5"),
        (1, "High about 9 in 10"),
    ],
)
def test_the_nights_risk_has_three_levels_and_a_rough_chance(probability, words):
    assert " ".join(night_risk_words(probability)) == words


def test_the_nights_risk_is_in_words_and_changes_no_order_or_need(at_night):
    page = at_night.page("/")
    assert listed(page) == at_night.listed() and listed(page)[:2] == ["low", "high"]
    assert tonight(page) == {
        "low": "High about 1 in 2",
        "high": "Usual up to 1 in 20",
        "calm": "Usual about 1 in 10",
        "restless": "Raised about 1 in 5",
        "new": "Not known",
    }
    assert "does not mean safe" in page and at_night.get(patient="restless")["needs"] == []
    assert "Risk of a low tonight: Raised , about 1 in 5" in at_night.text("/patient?id=restless")
    assert "tonight" not in at_night.text("/patient?id=stale")
    assert "tonight, as of 27 Oct 2026, 10:30: High" in at_night.text("/report?id=stale")


def test_the_order_by_night_names_those_in_need_and_outlasts_a_search(at_night):
    page = at_night.page(link(at_night.page("/"), "Sort by risk"))
    assert listed(page) == ["low", "restless", "calm", "high", "new", "stale"]
    assert re.search(r"2 patients need attention now low Low now .* high Very high .* In mg/dL", text_of(page))
    for patient in ("calm", "restless", "high"):
        at_night.client.patch(f"/v1/patients/{patient}/details", json={"label": "Room 2"}).raise_for_status()
    action = re.search(r'action="([^"]*)" role="search"', at_night.page(link(page, "Search by")))[1]
    page = at_night.page(at_night.submit(action, search="room 2").headers["location"])
    assert listed(page) == ["restless", "calm", "high"] and "1 of the others needs attention" in page
    by_need = listed(at_night.page(link(page, "Sort by need")))
    assert by_need[0] == "high" and len(by_need) == 3 and link(page, "Show all") == "/?sort=night"


@pytest.mark.parametrize("record", [{"bolus_u": 30}, {"fingerstick_mg_dl": 50}])
def test_no_reassuring_word_stands_beside_unusual_insulin_or_a_low(at_night, record):
    at_night.post(ago(1), "calm", **record)
    page = at_night.page("/?sort=night")
    assert next(iter(tonight(page).items())) == ("calm", "Not reliable")
    assert "Risk of a low tonight: Not reliable" in at_night.text("/patient?id=calm")


def test_without_a_nights_risk_there_is_no_column_or_order(ward):
    ward.export(sensor(*[100] * 30))
    ward.start().catch_up()
    assert "Patients by need" in ward.text("/?sort=night") and "tonight" not in ward.text("/?sort=night")


def test_the_report_covers_the_period_chosen_and_gives_one_figure_for_wear(ward):
    minutes = [minute for minute in range(0, 10 * 1440 + 1, 15) if not 1440 < minute < 1440 + 4350]
    ward.export(["time,glucose_mg_dl", *(f"{ago(minute)}+01:00,100" for minute in reversed(minutes))])
    ward.start().catch_up()
    whole = ward.page("/report?id=p")
    assert "10.0 days at 69%" in whole and "Sensor worn 69%" in text_of(whole)  # It is 69.8%.
    assert "Of 7.0 days" in ward.text(link(whole, "7 days"))
    refused = ward.client.get("/report?id=p&days=5")
    assert refused.status_code == 422 and "7, 14, 30 or 90 days" in refused.text
