"""`site serve` adapts each patient's model every day, with no coordinator."""

import os
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from glucofed import backtest, forecast, load_model, save_model, write_plain_table
from glucofed.records.options import ReadOptions, find_zone
from glucofed.records.units import DAY_S, HOUR_S
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.ward.refreshing import RefreshKey
from glucofed_client.ward.registry import PatientRegistry
from glucofed_simulations.synthetic import START_S
from tests.support.models import untrained
from tests.support.records import changed_from
from tests.support.served import post, rows_until, url_of

NOON_S = START_S + 4 * DAY_S + 12 * HOUR_S


@pytest.fixture
def served(ward, cohort_folder):
    ward.data = cohort_folder
    # Intervals sample past errors at UTC's half hours, so only such an offset matches a backtest without a zone.
    return ward.start(refresh=True, timezone="Asia/Kolkata")


def registry_of(timeline, folder, **options):
    write_plain_table([timeline], folder / "data" / "export.csv")
    (site := SiteFolder(folder / "site")).path.mkdir()
    site.posted.create()
    return PatientRegistry(site, folder / "data", ReadOptions(find_zone("UTC")), **options)


def test_a_served_forecast_is_the_one_that_backtest_replays(served, timelines):
    table = backtest(load_model(), timelines[0], test_only=True, refresh=True)
    for _, row in table.query("variant == 'refreshed' and horizon_min == 60").iloc[[0, -1]].iterrows():
        answer = served.client.get(url_of(row.patient, "forecast"), params={"at": row.origin.isoformat()}).json()
        point = next(each for each in answer["forecast"] if each["horizon_min"] == 60)
        figures = [point[name] for name in ("glucose_mg_dl", "lower", "upper")]
        np.testing.assert_allclose(figures, [row.forecast, row.lower, row.upper], atol=0.05)
        assert (answer["model"], answer["variant"]) == ("starter", "personal")
        assert datetime.fromisoformat(answer["refreshed"]).replace(tzinfo=None) == row.origin.normalize()


def test_the_report_shows_the_refreshed_forecast(served, timelines):
    page = served.client.get("/report", params={"id": timelines[0].patient}).text
    assert "adapted to this patient" in page


def test_a_new_patient_gets_a_personal_model_once_enough_days_are_posted(served, timelines):
    rows, answers = rows_until(1, timelines[1].glucose.value[:1200].tolist()), []
    for batch in (rows[-100:], rows[:-100]):
        post(served, "new", batch).raise_for_status()
        answers.append(served.client.get(url_of("new", "forecast")).json())
    assert [(each["status"], each["variant"]) for each in answers] == [("live", "global"), ("live", "personal")]
    assert answers[0]["refreshed"] is None and answers[1]["refreshed"][10:19] == "T00:00:00"
    assert "adapted to this patient" in served.client.get("/patient", params={"id": "new"}).text


def test_a_refresh_is_kept_until_a_new_day_a_new_model_or_a_late_upload(timelines):
    starter, timeline = load_model(), timelines[0]
    first = RefreshKey.of(starter, timeline.until(NOON_S))
    assert RefreshKey.of(starter, timeline.until(NOON_S + 11 * HOUR_S)) == first
    assert RefreshKey.of(load_model(), timeline.until(NOON_S)) != first
    assert RefreshKey.of(starter, changed_from(timeline, NOON_S - DAY_S).until(NOON_S)) != first
    assert RefreshKey.of(starter, timeline.until(NOON_S + 13 * HOUR_S)) != first


def test_a_call_is_answered_while_other_patients_are_being_refreshed(timelines, tmp_path):
    registry = registry_of(timelines[0], tmp_path)
    with registry._turn_to_refresh:
        waiting = registry.view("synthetic-01", refresh_wait_s=0.01).assessment.situation
    assert waiting.forecast and waiting.refreshed is None
    assert registry.view("synthetic-01").situation.refreshed is not None


def test_the_list_does_not_wait_for_the_first_refresh_and_has_it_after_catching_up(timelines, tmp_path):
    registry = registry_of(timelines[0], tmp_path)
    assert registry.views()[0].situation.refreshed is None
    registry.catch_up()
    assert registry.views()[0].situation.refreshed is not None


def test_a_delivered_model_is_refreshed_and_its_files_stay_as_they_are(timelines, tmp_path):
    registry = registry_of(timelines[0], tmp_path)
    save_model(load_model(), folder := registry.site.personal_model("synthetic-01"))
    before = {file: file.read_bytes() for file in folder.iterdir()}
    situation = registry.view("synthetic-01").situation
    assert (situation.model, situation.variant) == ("mlp", "personal") and situation.refreshed
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_a_past_day_is_forecast_as_backtest_replays_it_and_never_by_a_later_model(timelines, tmp_path):
    registry, start_s = registry_of(timelines[0], tmp_path), START_S + 6 * DAY_S
    save_model(replace(untrained("persistence"), variant="personal"), registry.site.personal_model("synthetic-01"))
    timeline = registry.view("synthetic-01").timeline
    start_s = timeline.to_seconds(timelines[0].to_datetime(start_s))
    past = registry.hourly_forecasts(timeline, start_s, start_s + DAY_S)
    table = backtest(load_model(), timelines[0], test_only=True, refresh=True)
    replayed = table.query("variant == 'refreshed' and horizon_min == 60").set_index("origin").forecast
    origins = [timeline.to_datetime(each).replace(tzinfo=None) for each in past.windows.origin_s[:20]]
    assert len({each.hour for each in origins}) == 20
    np.testing.assert_allclose(past.glucose_mg_dl[:20, 11], replayed[origins], atol=0.05)

    os.utime(registry.site.personal_model("synthetic-01") / "manifest.json", (start_s - 1, start_s - 1))
    assert registry.hourly_forecasts(timeline, start_s, start_s + DAY_S).model.name == "persistence"


def test_with_the_refresh_off_the_model_is_served_as_it_is(timelines, tmp_path):
    timeline, registry = timelines[0], registry_of(timelines[0], tmp_path, refresh=False)
    registry.catch_up()
    situation = registry.situation("synthetic-01", timeline.to_datetime(timeline.glucose.time_s[-1]).isoformat())
    assert (situation.variant, situation.refreshed) == ("global", None)
    expected = forecast(load_model(), timeline).path.glucose_mg_dl
    np.testing.assert_allclose([point.glucose_mg_dl for point in situation.forecast], expected, atol=1e-3)


def test_the_list_keeps_a_refresh_that_was_made_before_the_last_reading(ward, timelines):
    write_plain_table([replace(timelines[0], patient="p").until(NOON_S)], ward.data / "p.csv")
    before = ward.start(refresh=True).get()
    ward.post((datetime.fromisoformat(before["origin"]) + timedelta(minutes=5)).isoformat(), glucose_mg_dl=123)
    (after,) = ward.listing()["patients"]
    assert (after["current_mg_dl"], after["refreshed"]) == (123, before["refreshed"]) and after["refreshed"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["lstm", "arx", "physiology"])
def test_a_model_of_any_kind_forecasts_from_its_mapped_copy(ward, timelines, name):
    write_plain_table([replace(timelines[0], patient="p")], ward.data / "p.csv")
    save_model(model := replace(untrained(name), variant="personal"), ward.site.personal_model("p"))
    view = ward.start(timezone="UTC").opened.registry.view("p")
    served = [point.glucose_mg_dl for point in view.assessment.situation.forecast]
    np.testing.assert_allclose(served, forecast(model, timelines[0]).path.glucose_mg_dl, atol=1e-3)
    assert view.situation.model == name and [file.name for file in ward.site.export_cache.iterdir()] == ["p.arrow"]


def test_forecasts_that_build_on_earlier_ones_equal_those_of_a_fresh_start(ward, timelines):
    timeline = replace(timelines[0], patient="p")
    write_plain_table([timeline.until(NOON_S)], ward.data / "p.csv")
    ward.start(timezone="UTC")
    rows = [{"time": NOON_S + minutes * 60, "glucose_mg_dl": 100 + minutes} for minutes in (5, 10, 30, 35, 40)]
    for row in [*rows, {"time": NOON_S - DAY_S, "bolus_u": 60}]:
        ward.post(**row | {"time": timeline.to_datetime(row["time"]).isoformat()})
        view = ward.opened.registry.view("p")
        served = [(point.glucose_mg_dl, point.lower, point.upper) for point in view.assessment.situation.forecast]
        np.testing.assert_allclose(served, forecast(load_model(), view.timeline).path.iloc[:, 1:], atol=1e-3)
