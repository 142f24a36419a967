"""How much a day's total of basal insulin, spread evenly over that day, tells a forecast about the hours to come."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from glucofed.config.compose import compose_settings
from glucofed.forecasting import backtest, personalize
from glucofed.models.base import Forecaster
from glucofed.models.spec import ModelSpec
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S
from glucofed.utils.terminal import print_table
from glucofed_simulations.starter.cohorts import read_public


def score_day_totals(cohorts: Path) -> None:
    """AZT1D has the true course of automatic basal. The total of the day before is as coarse, but is in the past."""
    timelines, rows = read_public(cohorts, "azt1d"), []
    versions = {
        "the true course": timelines,
        "the same day's total": [_by_day(each, 0) for each in timelines],
        "the total of the day before": [_by_day(each, DAY_S) for each in timelines],
    }
    # Trained on each patient alone, since the starter model has seen them.
    model = ModelSpec.from_entry(compose_settings("run", ["model=mlp"])["model"]).untrained(seed=0)
    for basal, cohort in versions.items():
        rows.append([basal, *(f"{rmse:.2f}" for rmse in np.mean([_rmse(model, each) for each in cohort], axis=0))])
    print_table(["Basal insulin given as", "RMSE at 30 min", "At 60 min"], rows)


def _by_day(timeline: Timeline, later_s: int) -> Timeline:
    basal = timeline[Channel.BASAL]
    midnights_s = np.arange(basal.time_s[0] // DAY_S + 1, timeline.period_s[1] // DAY_S + 2) * DAY_S
    rates = Series(midnights_s[:-1] + later_s, np.diff(basal.integral_until(midnights_s)) / DAY_S)
    return replace(timeline, channels={**timeline.channels, Channel.BASAL: rates})


def _rmse(model: Forecaster, timeline: Timeline) -> list[float]:
    table = backtest(personalize(model, timeline), timeline, test_only=True)
    squares = ((table.forecast - table.actual) ** 2).groupby(table.horizon_min).mean()
    return [squares[horizon_min] ** 0.5 for horizon_min in (30, 60)]
