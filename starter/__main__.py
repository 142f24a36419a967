"""`make starter`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from glucofed.clinical.track_record import PERSISTENCE
from glucofed.evaluation.predictions import predictions_table
from glucofed.evaluation.scores import coverage_by_horizon
from glucofed.features.split import split_in_time
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.accuracy import scored_rmse
from glucofed.models.base import Forecaster
from glucofed.models.prediction import predict
from glucofed.models.storage import STARTER, save_model
from glucofed.models.trained_on import TrainedOn
from glucofed.records.timeline import Timeline
from glucofed.utils.terminal import print_table
from starter.cohorts import COHORTS, read_public, starter_without
from starter.head_prior import fit_head_prior
from starter.recipe import train_starter


def main(folder: Annotated[Path, typer.Argument(help="The folder of the public cohorts.")]) -> None:
    """Train the starter model on all the cohorts. Then leave each out in turn, and score on its test parts."""
    cohorts = {name: read_public(folder, name) for name in COHORTS}
    _train_into(STARTER, [timeline for cohort in cohorts.values() for timeline in cohort])
    rows = []
    for name, unseen in cohorts.items():
        others = [timeline for other, cohort in cohorts.items() if other != name for timeline in cohort]
        rows.append([name, str(len(unseen)), *_scores(_train_into(starter_without(name), others), unseen)])
    horizons = [f"{horizon} min" for horizon in SCORED_HORIZONS_MIN]
    print_table(["Left out", "People", *horizons, "Coverage at 60 min"], rows)
    print("RMSE in mg/dL, and in brackets that of persistence.")


def _train_into(folder: Path, timelines: Sequence[Timeline]) -> Forecaster:
    print(f"Training {folder} on {len(timelines)} people", flush=True)
    save_model(model := train_starter(timelines), folder / "model", overwrite=True)
    TrainedOn().plus(timelines).write(folder)
    fit_head_prior(model, timelines).write(folder)
    # It is learnt from public data, and ships in wheels and images whose users do not own the files.
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o755 if path.is_dir() else 0o644)
    return model


def _scores(model: Forecaster, timelines: Sequence[Timeline]) -> list[str]:
    tests = [split_in_time(timeline).test for timeline in timelines]
    own, baseline = (np.mean([scored_rmse(each, test) for test in tests], axis=0) for each in (model, PERSISTENCE))
    coverage = np.mean([coverage_by_horizon(predictions_table(predict(model, test)))[60] for test in tests])
    return [*(f"{rmse:.2f} ({other:.2f})" for rmse, other in zip(own, baseline, strict=True)), f"{coverage:.1f}%"]


if __name__ == "__main__":
    typer.run(main)
