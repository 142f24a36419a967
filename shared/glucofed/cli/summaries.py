"""Printing the scores of a run, a study or a model."""

import math
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from glucofed.evaluation.alerts import Alerts
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.groups.description import Description
from glucofed.metrics import Metrics
from glucofed.records.units import GlucoseUnit
from glucofed.reports.findings import Findings, ResultTable
from glucofed.reports.group_words import missing_groups
from glucofed.reports.night_table import night_table
from glucofed.reports.run_tables import by_group, is_exact
from glucofed.reports.table_one import CAPTION, description_notes, description_title, table_one_blocks
from glucofed.reports.training import held_out_notice, promotion_notice, seen_before_notices, training_summary
from glucofed.reports.verdict import (
    ALERT_HEADER,
    alert_rows,
    answers,
    compared_models,
    figure_or_dash,
    label,
    privacy_notice,
    rmse_words,
    run_label,
    verdict,
    verdict_note,
)
from glucofed.utils.terminal import print_table, printable


def print_run(folder: Path) -> None:
    metrics = Metrics.read(folder)
    paragraphs = ["\n".join(answer) for answer in answers(metrics)]
    print(*paragraphs or [f"{verdict(metrics)} {verdict_note(metrics)}".rstrip()], sep="\n\n", end="\n\n")
    rows = [
        [run_label(metrics, shown), *(rmse_words(metrics.score(*shown, horizon)) for horizon in SCORED_HORIZONS_MIN)]
        for shown in compared_models(metrics)
    ]
    print_table([f"RMSE, {GlucoseUnit.MG_DL}", *(f"{horizon} min" for horizon in SCORED_HORIZONS_MIN)], rows)
    if metrics.alerts:
        print_alerts(metrics.alerts)
    if metrics.night_lows:
        print_result(night_table(metrics.night_lows))
    if len(metrics.groups) > 1:
        print_result(by_group(metrics))
    notices = (
        *missing_groups(metrics, not is_exact(metrics)),
        held_out_notice(metrics),
        training_summary(metrics),
        promotion_notice(metrics),
        *seen_before_notices(metrics),
        privacy_notice(metrics),
    )
    print("", *map(printable, filter(None, notices)), f"Report: {folder / 'report.html'}", sep="\n")


def print_study(findings: Findings, folder: Path) -> None:
    print(findings.verdict())
    for table in (table for table in findings.tables() if table.shown == "open"):
        print_result(table)
    print(f"\nReport: {folder / 'report.html'}")


def print_sweep(table: pd.DataFrame, swept: Sequence[str], file: Path) -> None:
    rows = []
    for number, run in table.groupby("run"):
        # An ensemble's members come before it.
        personal = run[run.variant == "personal"].groupby("horizon_min").rmse.last()
        errors = (figure_or_dash("{:.2f}", personal.get(horizon, math.nan)) for horizon in SCORED_HORIZONS_MIN)
        rows.append([str(number), *run.iloc[0][list(swept)], *errors])
    print(f"RMSE of each run's personal models in mg/dL{', on synthetic data' * bool(table.synthetic.any())}")
    print_table(["Run", *swept, *(f"{horizon} min" for horizon in SCORED_HORIZONS_MIN)], rows, 1 + len(swept))
    print(f"\nAll scores: {file}")


def print_alerts(alerts: Alerts) -> None:
    print(f"\n{alerts.low_events:,} low{'s' * (alerts.low_events != 1)} in {alerts.days:,.1f} days")
    print_table(ALERT_HEADER, alert_rows(alerts))


def print_mean_rmse(by_patient: "list[pd.Series[float]]", unit: GlucoseUnit, more: Sequence[list[str]] = ()) -> None:
    """A row for each model and variant, and a column for each horizon."""
    rmse = pd.concat(by_patient).groupby(level=["model", "variant", "horizon_min"], sort=False).mean()
    rows = []
    for model, variant in dict.fromkeys(key[:2] for key in rmse.index):
        errors = (rmse.get((model, variant, horizon), math.nan) for horizon in SCORED_HORIZONS_MIN)
        rows.append([label(model, variant), *(figure_or_dash("{:.2f}", error / unit.in_mg_dl) for error in errors)])
    print_table([f"RMSE, {unit}", *(f"{horizon} min" for horizon in SCORED_HORIZONS_MIN)], [*rows, *more])


def print_description(description: Description, as_json: bool) -> None:
    if as_json:
        print(description.model_dump_json(indent=2))
        return
    print(f"{description_title(description)}. {CAPTION}.")
    for block in table_one_blocks(description):
        print()
        print_table(block.header, block.rows)
    print("", *map(printable, description_notes(description)), sep="\n")


def print_result(table: ResultTable) -> None:
    print(f"\n{table.caption}")
    print_table(table.header, table.rows, table.text_columns)
