"""What the commands say of the errors that they measured."""

import math
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from glucofed.commands.terminal import print_table
from glucofed.evaluation.metrics import Metrics
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.reports.verdict import compared_models, label, verdict


def print_run(folder: Path) -> None:
    metrics = Metrics.read(folder)
    print(verdict(metrics), end="\n\n")
    scores = {(score.model, score.variant, score.horizon_min): score.rmse for score in metrics.scores}
    print_rmse({key: rmse for shown in compared_models(metrics) for key, rmse in scores.items() if key[:2] == shown})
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
