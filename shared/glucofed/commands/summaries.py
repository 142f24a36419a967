"""What the commands say of the errors that they measured."""

import math
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from glucofed.commands.terminal import print_table
from glucofed.evaluation.metrics import Metrics
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.reports.findings import Findings
from glucofed.reports.verdict import compared_models, label, privacy_notice, verdict


def print_run(folder: Path) -> None:
    metrics = Metrics.read(folder)
    print(verdict(metrics), end="\n\n")
    keys = [(*shown, horizon) for shown in compared_models(metrics) for horizon in SCORED_HORIZONS_MIN]
    print_rmse({key: metrics.score(*key).rmse for key in keys})
    print(f"\n{privacy_notice(metrics)}\nReport: {folder / 'report.html'}")


def print_study(findings: Findings, folder: Path) -> None:
    print(findings.verdict())
    for table in findings.tables():
        print(f"\n{table.caption}")
        print_table(table.header, table.rows)
    print(f"\nReport: {folder / 'report.html'}")


def print_rmse(rmse: Mapping[tuple[str, str, int], float]) -> None:
    """A row for each model and variant, and a column for each horizon."""
    rows = []
    for model, variant in dict.fromkeys(key[:2] for key in rmse):
        errors = (rmse.get((model, variant, horizon), math.nan) for horizon in SCORED_HORIZONS_MIN)
        rows.append([label(model, variant), *("-" if math.isnan(error) else f"{error:.2f}" for error in errors)])
    print_table(["RMSE, mg/dL", *(f"{horizon} min" for horizon in SCORED_HORIZONS_MIN)], rows)


def print_mean_rmse(by_patient: "list[pd.Series[float]]") -> None:
    means = pd.concat(by_patient).groupby(level=["model", "variant", "horizon_min"], sort=False).mean()
    print_rmse(dict(zip(means.index, means, strict=True)))
