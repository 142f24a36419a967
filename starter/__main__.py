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
from glucofed.features.windows import SCORED_HORIZONS_MIN, Windows
from glucofed.models.accuracy import scored_rmse
from glucofed.models.base import Forecaster
from glucofed.models.prediction import predict
from glucofed.models.starters import INPUT_MOMENTS, WHITENING
from glucofed.models.storage import STARTER, save_model
from glucofed.models.trained_on import TrainedOn
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import to_safetensors
from glucofed.utils.files import write_bytes
from glucofed.utils.terminal import print_table
from starter.cohorts import COHORTS, read_public, starter_without
from starter.recipe import MODELS, moments_of, train_starter, varied, whitening_for


def main(
    folder: Annotated[Path, typer.Argument(help="The folder of the public cohorts.")],
    model: Annotated[list[str] | None, typer.Option(help="Train only these models.")] = None,
    without: Annotated[list[str] | None, typer.Option(help="Leave out only these cohorts, or none.")] = None,
) -> None:
    """Train the starter models on all the cohorts. Then leave each out in turn, and score on its test parts."""
    cohorts = {name: read_public(folder, name) for name in COHORTS}
    windows = {name: varied(cohort) for name, cohort in cohorts.items()}
    horizons = [f"{horizon} min" for horizon in SCORED_HORIZONS_MIN]
    for left_out in without or ("none", *COHORTS):
        kept, out = (
            [name for name in COHORTS if name != left_out],
            starter_without(left_out) if left_out in COHORTS else STARTER,
        )
        timelines = [timeline for name in kept for timeline in cohorts[name]]
        train = [part for name in kept for part in windows[name]]
        starters = [train_starter(name, train, timelines) for name in model or MODELS]
        _store(out, starters, train, timelines)
        if left_out in COHORTS:
            rows = [[starter.name, *_scores(starter, cohorts[left_out])] for starter in starters]
            print_table([f"Without {left_out}", *horizons, "Coverage at 60 min"], rows)
    print("RMSE in mg/dL, and in brackets that of persistence.")


def _store(
    folder: Path, starters: Sequence[Forecaster], train: Sequence[Windows], timelines: Sequence[Timeline]
) -> None:
    for starter in starters:
        save_model(starter, folder / ("model" if starter.name == MODELS[0] else starter.name), overwrite=True)
        write_bytes(folder / WHITENING.format(starter.name), to_safetensors(whitening_for(starter, timelines)))
    TrainedOn().plus(timelines).write(folder)
    if folder == STARTER:
        write_bytes(folder / INPUT_MOMENTS, to_safetensors(moments_of(train)))
    # It is learnt from public data, and ships in wheels and images whose users do not own the files.
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o755 if path.is_dir() else 0o644)


def _scores(model: Forecaster, timelines: Sequence[Timeline]) -> list[str]:
    tests = [split_in_time(timeline).test for timeline in timelines]
    own, baseline = (np.mean([scored_rmse(each, test) for test in tests], axis=0) for each in (model, PERSISTENCE))
    coverage = np.mean([coverage_by_horizon(predictions_table(predict(model, test)))[60] for test in tests])
    return [*(f"{rmse:.2f} ({other:.2f})" for rmse, other in zip(own, baseline, strict=True)), f"{coverage:.1f}%"]


if __name__ == "__main__":
    typer.run(main)
