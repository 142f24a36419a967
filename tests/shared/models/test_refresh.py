"""The daily refresh of a patient's model, and its replay in a backtest."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from glucofed import backtest, forecast, load_model
from glucofed.personalization.refresh import day_start_s, refreshed
from glucofed.records.timeline import Series
from glucofed.records.units import DAY_S, HOUR_S
from glucofed_simulations.synthetic import START_S
from tests.support.commands import glucofed_cli
from tests.support.models import untrained
from tests.support.records import changed_from

FIGURES = ["forecast", "lower", "upper"]


def replay(timeline, variant="refreshed"):
    table = backtest(load_model(), timeline, refresh=True)
    return table[table.variant == variant].reset_index(drop=True)


@pytest.fixture(scope="module")
def timeline(timelines):
    return timelines[0].until(START_S + 5 * DAY_S)


@pytest.fixture(scope="module")
def replayed(timeline):
    return replay(timeline)


@pytest.mark.parametrize("hours", [3 * 24, 3 * 24 + 0.1, 3 * 24 + 13])
def test_later_records_change_no_earlier_forecast(timeline, replayed, hours):
    time_s = START_S + int(hours * HOUR_S)
    other, is_earlier = replay(changed_from(timeline, time_s)), replayed.origin < timeline.to_datetime(time_s)
    pd.testing.assert_frame_equal(other[is_earlier][FIGURES], replayed[is_earlier][FIGURES], check_exact=True)
    assert not other[~is_earlier].forecast.equals(replayed[~is_earlier].forecast)


def test_each_replayed_forecast_is_that_of_the_model_refreshed_at_the_midnight_before(timeline, replayed):
    for _, row in replayed[replayed.horizon_min == 60].iloc[[100, 700, 1000, -1]].iterrows():
        known = timeline.until(timeline.to_seconds(row.origin))
        model = refreshed(load_model(), known, timeline.to_seconds(row.origin.normalize()))
        point = forecast(model, known).path.set_index("horizon_min").loc[60]
        np.testing.assert_allclose(point, row[FIGURES].astype(float), atol=0.05)


def test_the_first_day_gets_the_given_model_and_later_days_a_better_one(timeline, replayed):
    usual = backtest(load_model(), timeline)
    day = (usual.origin - timeline.to_datetime(START_S)).dt.days
    pd.testing.assert_frame_equal(replay(timeline, "global"), usual)
    np.testing.assert_allclose(replayed[day == 0][FIGURES], usual[day == 0][FIGURES], atol=0.01)
    refreshed_error, usual_error = ((each.forecast - each.actual)[day >= 3].pow(2).mean() for each in (replayed, usual))
    assert refreshed_error < 0.99 * usual_error


@pytest.mark.parametrize("days", [-1, 0, 1])
def test_with_too_little_data_the_model_stays_as_it_is(timeline, days):
    starter = load_model()
    assert refreshed(starter, timeline, START_S + days * DAY_S) is starter


def test_a_refreshed_model_is_personal_and_knows_that_it_learnt_from_a_generated_patient(timeline):
    model = refreshed(load_model(), timeline, START_S + 4 * DAY_S)
    assert (model.name, model.variant, model.synthetic) == ("mlp", "personal", True)


def test_a_model_without_a_head_gets_only_new_intervals(timeline):
    table = backtest(untrained("persistence"), timeline, test_only=True, refresh=True)
    usual, renewed = (table[table.variant == variant] for variant in ("global", "refreshed"))
    np.testing.assert_array_equal(renewed.forecast, usual.forecast)
    assert usual.lower.isna().all() and (renewed.lower < renewed.upper).all()


def test_a_day_starts_at_midnight_on_the_patients_clock(timeline):
    abroad = replace(timeline, utc_offset_s=Series(np.array([START_S]), np.array([2.0 * HOUR_S])))
    starts_s = day_start_s(abroad, START_S + HOUR_S * np.array([21, 22, 23]))
    assert ((starts_s - START_S) // HOUR_S).tolist() == [-2, 22, 22]


def test_the_command_labels_the_refreshed_figures_and_keeps_the_usual_ones(cohort_folder, tmp_path):
    arguments = ("backtest", cohort_folder / "synthetic-01.csv", "--test-only", "--out")
    plain = glucofed_cli(*arguments, tmp_path / "plain.parquet").stdout
    both = glucofed_cli(*arguments, tmp_path / "both.parquet", "--refresh").stdout
    usual, _, renewed = both.partition("\nRefreshed daily.")
    assert "Refreshed" not in plain and plain.startswith(usual) and "Global mlp" in usual
    assert "Refreshed mlp" in renewed and "Global mlp" not in renewed and "for 1 patient are in" in renewed
    table, expected = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("both", "plain"))
    assert table.variant.value_counts().to_dict() == {"global": len(expected), "refreshed": len(expected)}
    pd.testing.assert_frame_equal(table[table.variant == "global"], expected)
