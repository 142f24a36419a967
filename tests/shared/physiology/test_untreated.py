"""Insulin and carbs on board, the path if nothing is done, and the flag of unusual insulin."""

import json

import numpy as np
import pytest

from glucofed import GlucofedError, forecast, load_model, write_plain_table
from glucofed.physiology.habit import EnteredFactors
from glucofed.physiology.on_board import on_board
from glucofed.physiology.untreated import untreated
from tests.support.commands import glucofed_cli
from tests.support.records import DAY_MIN, changed_from, flat, logged, meals_each_day

NONE_ENTERED = EnteredFactors()
ENTERED = EnteredFactors(insulin_sensitivity_mg_dl_per_u=50, carb_ratio_g_per_u=10)


def usual(days=7, glucose=140, boluses=(), carbs=()):
    """Takes 5 U with each of three meals and 15 U of long-acting insulin, and nothing in the last eight hours."""
    timeline = flat(glucose, days * DAY_MIN)
    timeline = logged(timeline, "long_insulin_u", {600 + day * DAY_MIN: 15 for day in range(days)})
    timeline = logged(timeline, "bolus_u", meals_each_day(days, 5) | dict(boluses))
    return logged(timeline, "carbs_g", meals_each_day(days, 75) | dict(carbs))


def test_a_bolus_follows_loops_curve_and_a_meal_is_gone_in_three_hours():
    timeline = logged(logged(flat(100, 60), "bolus_u", {2.5: 10}), "carbs_g", {2.5: 60})
    time_s, insulin_u, carbs_g = on_board(timeline, 3600, ahead_s=6 * 3600)
    age_min = (time_s - time_s[0]) // 60 + 2.5

    # The activity of Loop's exponential model, integrated numerically.
    minutes, tau = np.linspace(0, 360, 36001), 75 * (1 - 75 / 360) / (1 - 150 / 360)
    acted = np.cumsum(minutes * (1 - minutes / 360) * np.exp(-minutes / tau))
    np.testing.assert_allclose(insulin_u, 10 * (1 - np.interp(age_min - 10, minutes, acted / acted[-1])), atol=0.01)
    assert carbs_g[0] == pytest.approx(60) and 0 < carbs_g[36] < 1 and carbs_g[38] == pytest.approx(0)


def test_basal_counts_only_as_far_as_it_differs_from_the_same_hours_of_earlier_days():
    schedule = {back + day * DAY_MIN: rate for day in range(5) for back, rate in ((200, 2.0), (900, 0.5))}
    timeline = logged(flat(100, 5 * DAY_MIN), "basal_u_per_h", schedule)
    raised, stopped = (logged(timeline, "basal_u_per_h", schedule | {10: rate}) for rate in (8.0, 0.0))
    found = [on_board(each, 5 * 86_400).insulin_u[0] for each in (timeline, raised, stopped)]
    assert found == pytest.approx([0, 1, -1 / 3])


def test_the_factors_follow_from_the_daily_dose_unless_they_are_entered():
    timeline = usual(boluses={0: 20})
    estimated, mixed = (
        untreated(timeline, each).habit for each in (NONE_ENTERED, EnteredFactors(carb_ratio_g_per_u=8))
    )
    assert [*dict(estimated.factors).values()] == [pytest.approx(1700 / 30), "estimated", 15, "estimated"]
    assert [*dict(mixed.factors).values()][1:] == ["estimated", 8, "entered"] and 5 <= estimated.peak_u < 6


def test_the_path_falls_by_the_insulin_that_acts_and_rises_by_the_carbs():
    dosed, fed = (
        untreated(usual(glucose=200, **taken), ENTERED) for taken in ({"boluses": {0: 2}}, {"carbs": {0: 20}})
    )
    # About a quarter of a bolus is left after three hours. The first quarter of an hour belongs to the flat trend.
    assert dosed.glucose_mg_dl[-1] == pytest.approx(200 - 0.76 * 2 * 50, abs=1.5)
    assert fed.glucose_mg_dl[-1] == pytest.approx(200 + 20 / 10 * 50, abs=1.5)
    assert (dosed.insulin_on_board_u, dosed.carbs_on_board_g, fed.carbs_on_board_g) == pytest.approx((2, 0, 20))


def test_a_fall_goes_on_where_the_forecast_turns_upwards():
    timeline = usual()
    timeline.glucose.value[-13:] = np.linspace(138, 78, 13)
    result = forecast(load_model(), timeline)
    assert result.if_nothing_is_done.glucose_mg_dl[[0, 1, 2, 35]].tolist() == pytest.approx([73, 69 + 2 / 3, 68, 68])
    assert result.path.glucose_mg_dl.iloc[-1] > 78 and not result.unusual_insulin


@pytest.mark.parametrize("days", [1, 2, 14])
@pytest.mark.parametrize("glucose", [60, 140, 400])
@pytest.mark.parametrize("minutes_ago", [0, 30, 60])
def test_20_u_without_carbs_is_unusual_for_someone_who_takes_5(days, glucose, minutes_ago):
    assert untreated(usual(days, glucose, {minutes_ago: 20}), NONE_ENTERED).is_insulin_unusual


@pytest.mark.parametrize(
    ("timeline", "entered", "is_unusual"),
    [
        (usual(boluses={0: 6}), NONE_ENTERED, False),
        (usual(boluses={0: 20}, carbs={0: 250}), NONE_ENTERED, False),
        (usual(boluses={0: 20}), EnteredFactors(insulin_sensitivity_mg_dl_per_u=5), False),
        (usual(2, boluses={0: 20, DAY_MIN: 20}), NONE_ENTERED, True),
        (logged(flat(140, 180), "bolus_u", {10: 20}), NONE_ENTERED, True),
        (logged(flat(140, 180), "bolus_u", {10: 5}), NONE_ENTERED, False),
    ],
    ids=["a usual dose", "a feast", "no low follows", "a second overdose", "a first dose", "a small first dose"],
)
def test_the_flag_needs_both_the_excess_and_the_low(timeline, entered, is_unusual):
    assert untreated(timeline, entered).is_insulin_unusual == is_unusual


def test_nothing_after_the_origin_is_read(timelines):
    timeline, model = timelines[0], load_model()
    at_s = int(timeline.glucose.time_s[1500])
    one, other = (
        forecast(model, each, at=timeline.to_datetime(at_s)) for each in (timeline, changed_from(timeline, at_s + 1))
    )
    assert one.if_nothing_is_done.equals(other.if_nothing_is_done) and one.untreated.habit == other.untreated.habit


def test_the_command_prints_the_path_only_where_doses_are_logged(tmp_path):
    def run(timeline, *options):
        write_plain_table([timeline], tmp_path / "p.csv")
        return glucofed_cli("forecast", tmp_path / "p.csv", *options).stdout

    dosed, lapsed = usual(3, boluses={5: 20}), logged(flat(140, 3 * DAY_MIN), "bolus_u", {DAY_MIN + 5: 5})
    answer, without = json.loads(run(dosed, "--json")), json.loads(run(lapsed, "--json"))
    keys = ("insulin_on_board_u", "carbs_on_board_g", "unusual_insulin")
    assert [answer[key] for key in keys] == [pytest.approx(20), 0, True]
    assert [without[key] for key in (*keys, "if_nothing_is_done")] == [None, None, False, None]
    path = answer["if_nothing_is_done"]
    assert [each["horizon_min"] for each in path] == [each["horizon_min"] for each in answer["forecast"]]
    assert path[-1] == {"horizon_min": 180, "glucose_mg_dl": 20, "lower": None, "upper": None}
    assert "Unusual insulin" in run(dosed) and "Unusual" not in run(dosed, "--insulin-sensitivity-mg-dl-per-u", 5)
    assert "If nothing is done" not in (text := run(lapsed)) and "assumes that lows are treated" in text
    with pytest.raises(GlucofedError, match="carb_ratio_g_per_u=0"):
        forecast(load_model(), dosed, carb_ratio_g_per_u=0)
