from dataclasses import replace

import numpy as np
import pytest

from glucofed.evaluation.alerts import ALERT_SHAPES, ALERT_THRESHOLD_INDEX, alert_scores, alert_totals, low_events
from glucofed.features.windows import all_windows
from glucofed.models.prediction import predict
from tests.support.models import untrained
from tests.support.records import readings


def trace(text, step_min=5):
    """A reading for each character: in range (-), low (L), or missing (space)."""
    kept = [place for place, mark in enumerate(text) if mark != " "]
    return readings(step_min * np.array(kept), [60 if text[place] == "L" else 100 for place in kept])


def scores(timeline, alarming_min):
    windows = all_windows(timeline)
    risk = np.isin(windows.origin_s, 60 * np.array(alarming_min))[:, None] * np.ones(2)
    return alert_scores(alert_totals(replace(predict(untrained("persistence"), windows), low_risk=risk)))


@pytest.mark.parametrize(
    ("text", "step_min", "expected_min"),
    [
        ("--LL----", 5, []),
        ("--LLL----", 5, [(10, 25)]),
        ("--LLL--L----", 5, [(10, 40)]),
        ("LLL----LLL----", 5, [(0, 15), (35, 50)]),
        ("--L--", 15, [(30, 45)]),
        ("--L        L---", 5, []),
        ("--LLLL        LLLL", 5, [(10, 25), (70, 85)]),
    ],
)
def test_a_low_lasts_15_minutes_and_ends_after_15_in_range_or_at_a_gap(text, step_min, expected_min):
    onsets_s, recoveries_s = low_events(trace(text, step_min).glucose)
    assert list(zip(onsets_s / 60, recoveries_s / 60, strict=True)) == expected_min


def test_alerts_are_counted_by_event():
    # Lows begin at 300 and 625 minutes. The alerts at 285 and 310 fall in a hold and in a low, and 915 is too late.
    timeline = trace("-" * 60 + "L" * 5 + "-" * 60 + "L" * 5 + "-" * 60)
    alerts = scores(timeline, [150, 280, 285, 310, 400, 915])
    assert (alerts.low_events, alerts.days) == (2, pytest.approx((945 - 120) / 1440))
    assert (alerts.model.recall_percent, alerts.model.warning_min) == (50, 20)
    assert alerts.model.precision_percent == pytest.approx(100 / 3)
    assert alerts.model.false_per_day == pytest.approx(2 / alerts.days)


def test_an_alarm_that_never_stops_pays_for_it_every_hour():
    alerts = scores(trace("-" * 24 + "-" * 288 + "-" * 12), range(0, 2000, 5))
    assert (alerts.model.false_per_day * alerts.days, alerts.model.recall_percent) == (pytest.approx(24), None)


def test_the_trend_is_read_at_the_models_false_alerts():
    counts = np.zeros(ALERT_SHAPES["alert_counts"])
    counts[0, ALERT_THRESHOLD_INDEX] = [9, 15, 180]
    counts[1, :30], counts[1, 30:] = [2, 10, 20], [6, 30, 100]
    alerts = alert_scores({"alert_counts": counts, "low_events": np.array(10.0), "alert_days": np.array(5.0)})
    assert (alerts.model.false_per_day, alerts.trend.false_per_day) == (3, 3)
    assert (alerts.model.recall_percent, alerts.trend.recall_percent) == (90, 30)


def test_the_trend_warns_of_a_steady_fall():
    values = np.concatenate([np.full(40, 150.0), np.arange(145, 49, -5), np.full(30, 150)])
    alerts = scores(readings(5 * np.arange(len(values)), values), [])
    assert (alerts.low_events, alerts.model.recall_percent, alerts.trend.recall_percent) == (1, 0, 100)
