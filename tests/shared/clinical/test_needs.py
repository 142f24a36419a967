"""Who needs attention, and the words for it."""

from datetime import timedelta

import numpy as np
import pytest

from glucofed import load_model
from glucofed.clinical.glycaemia import glycaemia
from glucofed.clinical.situation import assess
from glucofed.features.windows import HORIZONS_MIN
from glucofed.models.classical.persistence import Persistence
from glucofed.records.units import GlucoseUnit
from glucofed.reports.badges import badges, lasting_badges
from tests.support.models import untrained
from tests.support.records import flat, logged, readings

STARTER = load_model()


def ending_in(*values):
    return readings(np.arange(0, 305, 5), [*[150] * (61 - len(values)), *values])


def words(timeline, unit=GlucoseUnit.MG_DL, model=STARTER):
    past = assess(model, True, timeline)
    return [f"{badge.title}: {badge.reason}" for badge in badges(past.seen_at(past.origin), unit, past.origin.date())]


@pytest.mark.parametrize(
    ("timeline", "expected"),
    [
        (ending_in(*[395] * 37), ["Very high: 395 mg/dL by sensor at 05:00, and over 250 for 3 h"]),
        (ending_in(290, 301), ["Very high: 301 mg/dL by sensor at 05:00"]),
        (ending_in(290, 300.4), []),
        (ending_in(*[251] * 25), ["High for hours: 251 mg/dL by sensor at 05:00, and over 250 for 2 h"]),
        (ending_in(*[251] * 24), []),
        (
            ending_in(*[260] * 20, 245, *[260] * 4),
            ["High for hours: 260 mg/dL by sensor at 05:00, and over 250 for 2 h"],
        ),
        (ending_in(*[260] * 40, 250), []),
        (logged(flat(200, 300), "fingerstick_mg_dl", {10: 450}), ["Very high: 450 mg/dL by finger stick at 04:50"]),
        (logged(flat(150, 300), "fingerstick_mg_dl", {10: 60}), ["Low now: 60 mg/dL by finger stick at 04:50"]),
        (logged(flat(150, 300), "ketone_mmol_l", {60: 2.1}), ["Ketones: 2.1 mmol/L at 04:00"]),
        (logged(flat(150, 300), "ketone_mmol_l", {60: 2.1, 5: 0.4}), []),
    ],
)
def test_each_need_begins_at_its_limit_and_gives_its_figures(timeline, expected):
    assert words(timeline) == expected


def test_all_needs_show_in_their_order_and_in_the_wards_unit():
    timeline = logged(logged(flat(320, 300), "ketone_mmol_l", {0: 3}), "bolus_u", {0: 20})
    ketones, insulin, high = words(timeline, GlucoseUnit.MMOL_L)
    assert ketones.startswith("Ketones") and high.startswith("Very high: 17.8 mmol/L") and "over 13.9 for 5 h" in high
    assert (
        insulin.startswith("Unusual insulin: 20.0 U on board, and no earlier doses") and "under 3.0 mmol/L" in insulin
    )


def test_a_badge_says_low_forecast_only_where_the_forecast_is_low(monkeypatch):
    falling = ending_in(*np.linspace(380, 78, 61))
    risk = assess(STARTER, True, falling).risk[1]
    assert words(falling) == [f"Risk of a low: {risk.under_70:.0%} within 60 min"]
    monkeypatch.setattr(
        Persistence, "predict_change", lambda _, windows: np.tile(-HORIZONS_MIN / 15, (len(windows), 1))
    )
    assert words(falling, model=untrained("persistence")) == ["Low forecast: 66 mg/dL by 08:00"]


def test_a_warning_outlasts_the_readings_for_a_while_but_nothing_current_does():
    past = assess(STARTER, True, logged(flat(320, 300), "bolus_u", {0: 20}))
    later = [past.origin + timedelta(hours=hours) for hours in (1, 4, 25)]
    found = [[badge.need for badge in lasting_badges(past, GlucoseUnit.MG_DL, each)] for each in later]
    assert found == [["unusual_insulin", "high"], ["high"], []]
    stale = past.seen_at(later[0])
    assert (stale.needs, stale.unusual_insulin, stale.if_nothing_is_done, stale.insulin_on_board_u) == (
        ["high"],
        False,
        None,
        None,
    )


@pytest.mark.parametrize(("low", "extended"), [([60] * 24, 0), ([60] * 25, 1), ([*[60] * 15, 75, *[60] * 15], 0)])
def test_an_extended_low_takes_more_than_120_minutes_on_end(low, extended):
    found = glycaemia(ending_in(*low, 100, 100, 100, 100))
    assert (found.events["low"].count, found.extended_lows.count) == (1, extended)


def test_the_tight_range_includes_70_and_140():
    assert glycaemia(readings([0, 5, 10, 15], [69, 70, 140.4, 141])).time_in_tight_range_percent == 50
