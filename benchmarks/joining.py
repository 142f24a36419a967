"""Joining against staying out, on public cohorts that the starting model never saw."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.commands import glucofed_command, measure
from glucofed.evaluation.alerts import Alerts, alert_scores, alert_totals
from glucofed.evaluation.metrics import Metrics
from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN, Score
from glucofed.features.split import split_in_time
from glucofed.features.windows import by_scored_horizon
from glucofed.models.accuracy import scored_rmse
from glucofed.models.base import Forecaster
from glucofed.models.personal import personal_model
from glucofed.models.prediction import predict
from glucofed.models.storage import load_model
from glucofed.privacy.sums import Sum, add_up
from glucofed.records.cohort import Cohort
from glucofed.records.plain_table import write_plain_table
from glucofed.records.timeline import Timeline
from glucofed.utils.terminal import print_table
from glucofed_client.training.snapshot import usable
from starter.cohorts import read_public, starter_without

SCORED_COHORTS = ("azt1d", "hupa-ucm", "brist1d", "t1d-uom")
# None means all. The patients are the first by id, and the days the last of each record.
PATIENTS, DAYS = (6, None), (7, 14, None)
OUT = Path("runs/joining")
HEADER = ("Cohort", "Patients", "Days", "Staying out", "Joining", "Change", "Coverage", "Lows, out", "Lows, joined")


def score_joining(cohorts: Path) -> None:
    if not all(starter_without(name).exists() for name in SCORED_COHORTS):
        print("Skipped joining against staying out, which needs the models that `make starter` leaves in runs/.")
        return
    rows = []
    for name in SCORED_COHORTS:
        whole = read_public(cohorts, name)
        for patients, days in product(PATIENTS, DAYS):
            cut = Cohort({each.patient: each.last_days(days) if days else each for each in whole})
            timelines = list(usable(cut).timelines.values())[:patients]
            out = OUT / f"{name}-{patients or 'all'}-{days or 'all'}"
            rows.append(
                [name, str(len(timelines)), str(days or "all"), *_scores(timelines, starter_without(name), out)]
            )
    print_table(HEADER, rows)
    print("The personal RMSE in mg/dL and its coverage at 60 minutes, and the lows found at one false alert a day.")


def _scores(timelines: Sequence[Timeline], start: Path, out: Path) -> list[str]:
    write_plain_table(timelines, table := out.with_suffix(".csv"))
    # The run's own figure for staying out would use the starter model in the package, which has seen the cohort.
    settings = (f"data={table}", f"start={start}", f"out={out}", "overwrite=true", "evaluate.staying_out=false")
    measure(glucofed_command("simulate", *settings))
    metrics = Metrics.read(out)
    joined = metrics.score(metrics.model, "personal", HEADLINE_HORIZON_MIN)
    assert isinstance(joined, Score) and metrics.alerts
    alone_rmse, alone_alerts = _staying_out(load_model(start), timelines)
    errors = (f"{alone_rmse:.2f}", f"{joined.rmse:.2f}", f"{joined.rmse / alone_rmse - 1:+.1%}")
    return [*errors, f"{joined.coverage_percent:.1f}%", *map(_lows_found, (alone_alerts, metrics.alerts))]


def _staying_out(starter: Forecaster, timelines: Sequence[Timeline]) -> tuple[float, Alerts]:
    errors, alerts = [], []
    for split in map(split_in_time, timelines):
        model = personal_model(starter, split.training_data, seed=0).model
        errors.append(by_scored_horizon(scored_rmse(model, split.test))[HEADLINE_HORIZON_MIN])
        alerts.append(Sum(alert_totals(predict(model, split.test)), patients=1))
    return float(np.mean(errors)), alert_scores(add_up(alerts).arrays)


def _lows_found(alerts: Alerts) -> str:
    false_per_day, found = np.maximum.accumulate(alerts.curves["model"]).T
    return f"{np.interp(1, false_per_day, found):.0f} of {alerts.low_events}"
