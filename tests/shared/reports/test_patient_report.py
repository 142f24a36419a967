import json
import re
from dataclasses import replace
from datetime import timedelta
from html import unescape

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glucofed import GlucofedError, backtest, forecast, load_model, report, write_plain_table
from glucofed.clinical.situation import assess
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series
from tests.support.commands import glucofed_cli
from tests.support.models import untrained
from tests.support.records import readings, with_channel

STARTER = load_model()
MINUTES = np.arange(0, 300, 5)


def text_of(timeline, tmp_path, **options):
    report(timeline, tmp_path / "report.html", overwrite=True, **options)
    page = (tmp_path / "report.html").read_text()
    return " ".join(unescape(re.sub(r"<style>.*?</style>|<[^>]*>", "", page, flags=re.DOTALL)).split())


def at_minute(timeline, channel, minute, value):
    return with_channel(timeline, channel, Series(np.array([60 * minute]), np.array([float(value)])))


def test_the_command_writes_one_file_and_prints_the_figures(timelines, cohort_folder, tmp_path):
    out = tmp_path / "report.html"
    result = glucofed_cli("report", cohort_folder, "--patient", "synthetic-01", "--out", out, "--json")
    assert json.loads(result.stdout) == report(timelines[0])
    assert {"mean_mg_dl", "cv_percent", "gmi_percent", "hba1c_percent", "time_in_range_percent"} < {
        *report(timelines[0])
    }
    assert "14 days at 70% wear" in result.stderr
    page = out.read_text()
    assert all(url.startswith("data:") for url in re.findall(r'(?:src|srcset|href)="([^"]*)', page))
    assert "<script" not in page and "Synthetic data" in page and "never dosing advice" in page
    again = glucofed_cli("report", cohort_folder / "synthetic-01.csv", "--out", out)
    assert again.returncode == 2 and "--overwrite" in again.stderr and out.read_text() == page


def test_the_sections_come_in_a_clinicians_order_and_in_the_unit_asked_for(timelines, tmp_path):
    text = text_of(timelines[0], tmp_path, display_units="mmol/l", weight_kg=70)
    titles = ["Thin data", "GMI", "In range 3.9–10.0", "Ambulatory", "low events", "Not live", "The rules that fired"]  # noqa: RUF001
    places = [text.index(title) for title in [*titles, "has done for", "Meals and doses", "Activity", "Daily rhythm"]]
    assert places == sorted(places) and "mg/dL" not in text
    assert f"Mean glucose{report(timelines[0])['mean_mg_dl'] / 18.016:.1f} mmol/L" in text


def test_the_forecast_and_its_record_are_those_of_the_other_commands(timelines):
    figures, scored = report(timelines[0]), backtest(STARTER, timelines[0], test_only=True)
    path = [point["glucose_mg_dl"] for point in figures["last_reading"]["forecast"]]
    np.testing.assert_allclose(path, forecast(STARTER, timelines[0]).path.glucose_mg_dl)
    rmse = ((scored.forecast - scored.actual) ** 2).groupby(scored.horizon_min).mean() ** 0.5
    np.testing.assert_allclose([each["rmse"] for each in figures["track_record"]["horizons"]], rmse)


def test_a_shorter_period_sees_nothing_later_and_is_not_scored_on_training_days(timelines):
    timeline = timelines[0]
    at_s = int(timeline.glucose.time_s[1000])
    cut, alone = report(timeline, at=timeline.to_datetime(at_s), days=2), report(timeline.until(at_s), days=2)
    assert cut.pop("track_record") == report(timeline)["track_record"] != alone.pop("track_record")
    assert cut == alone and cut["days"] == pytest.approx(2, abs=0.01)


def test_a_low_stands_apart_from_and_above_the_severity(tmp_path):
    text = text_of(readings(MINUTES, np.linspace(120, 50, len(MINUTES))), tmp_path, weight_kg=70)
    assert text.index("Low when last measured: 50") < text.index("Hyperglycaemia severity: very low")
    text = text_of(readings(MINUTES, np.linspace(380, 78, len(MINUTES))), tmp_path)
    assert text.index("Risk of a low:") < text.index("Hyperglycaemia severity: unavailable")
    assert "It cannot be scored: too little data" in text


def test_lows_and_ketones_are_flagged_from_their_limits():
    steady = readings(MINUTES, np.full(len(MINUTES), 140))
    assert assess(STARTER, True, steady).low is None
    sticks = [assess(STARTER, True, at_minute(steady, Channel.FINGERSTICK, at, 60)).low for at in (290, 200)]
    assert sticks[0].source == "fingerstick" and sticks[1] is None
    assert assess(STARTER, True, readings([0], [60])).low.source == "sensor"
    ketones = [report(at_minute(steady, Channel.KETONE, 100, value))["high_ketones"] for value in (1.5, 1.6)]
    assert ketones == [[], [{"time": "1970-01-01T01:40:00", "ketone_mmol_l": 1.6}]]


def test_the_weight_on_record_counts_unless_one_is_given():
    weighed = at_minute(readings(MINUTES), Channel.WEIGHT, 0, 82)
    found = [report(weighed, weight_kg=weight)["last_reading"]["severity"]["weight_kg"] for weight in (None, 60)]
    assert found == [82, 60]


@pytest.mark.parametrize(("age_min", "status"), [(-6, "stale"), (-4, "live"), (20, "live"), (21, "stale")])
def test_a_situation_goes_stale_and_then_holds_nothing_of_the_present(age_min, status):
    past = assess(STARTER, True, readings(MINUTES, np.linspace(380, 78, len(MINUTES))), weight_kg=70)
    now = past.seen_at(past.origin + timedelta(minutes=age_min))
    of_the_present = [now.forecast, now.risk, now.low, now.severity, now.trend_mg_dl_per_min]
    assert now.status == status and {each is None for each in of_the_present} == {status == "stale"}


def test_a_model_without_intervals_or_from_generated_patients_says_so(timelines, tmp_path):
    model, real = replace(untrained("persistence"), synthetic=True), replace(timelines[0], patient="p")
    assert report(real, model=model)["track_record"]["alerts"] is None
    text = text_of(real, tmp_path, model=model)
    assert "This forecast was learnt from synthetic data" in text and "Risk of leaving" not in text


def test_an_id_stays_text(tmp_path):
    name = '=1+1<script>alert("x")</script>'
    write_plain_table([replace(readings(MINUTES), patient=name)], tmp_path / "export.csv")
    assert glucofed_cli("report", tmp_path / "export.csv", "--out", tmp_path / "out.html").returncode == 0
    page = (tmp_path / "out.html").read_text()
    assert "<script" not in page and f"Glucose report: {name}" in unescape(page)


def test_a_file_name_that_is_not_utf_8_gives_a_report(tmp_path):
    assert json.dumps(report(replace(readings(MINUTES), patient="M\udcfcller"), tmp_path / "out.html"))
    assert "M\\udcfcller" in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"days": 0}, "days=0"),
        ({"weight_kg": 900}, "weight_kg=900"),
        ({"display_units": "g"}, "mg/dL or mmol/L"),
        ({"at": "x"}, "the time 'x'"),
    ],
)
def test_a_wrong_option_is_named(options, cause):
    with pytest.raises(GlucofedError, match=cause):
        report(readings(MINUTES), **options)


@settings(max_examples=8)
@given(st.lists(st.tuples(st.sampled_from([1, 5, 15, 45, 3000]), st.integers(20, 600)), min_size=1, max_size=60))
@pytest.mark.slow
def test_any_record_gives_a_page_and_plain_json(tmp_path_factory, steps):
    minutes, values = np.array(steps).T
    timeline = at_minute(at_minute(readings(minutes.cumsum(), values), Channel.CARBS, 10, 40), Channel.BOLUS, 400, 2)
    out = tmp_path_factory.mktemp("report") / "report.html"
    figures = json.loads(json.dumps(report(timeline, out), allow_nan=False))
    assert figures["time_below_range_percent"] + figures["time_in_range_percent"] + figures[
        "time_above_range_percent"
    ] == pytest.approx(100)
    assert "Thin data" in out.read_text()
