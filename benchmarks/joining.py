"""Joining against staying out, on public cohorts that the starting models never saw."""

import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import product
from pathlib import Path

import numpy as np

from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN, Score
from glucofed.features.split import split_in_time
from glucofed.features.usable import usable
from glucofed.features.windows import by_scored_horizon
from glucofed.models.accuracy import scored_rmse
from glucofed.models.base import Forecaster
from glucofed.models.starters import fitting_weights, started_from
from glucofed.models.storage import STARTER
from glucofed.personalization.adapt import adapt
from glucofed.records.cohort import Cohort, read_cohort
from glucofed.records.plain_table import write_plain_table
from glucofed.records.timeline import Timeline
from glucofed.utils.terminal import print_table
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.simulation import run_simulation
from glucofed_simulations.sites import call_clients
from starter.cohorts import COHORTS, TYPE_2, starter_without

# No starter has seen the last.
SCORED_COHORTS = {name: COHORTS[name] for name in ("azt1d", "hupa-ucm", "brist1d", "t1d-uom")}
SCORED_COHORTS["shanghai-t2"] = TYPE_2
# None means all. The patients are the first by id, and the days the last of each record.
PATIENTS, DAYS = (6, None), (7, 14, None)
# An ensemble's run fits and scores each member as a run of that model would. The first is the default.
MODELS = ("mlp", "lstm", "seq2seq", "arx", "ensemble")
HEADER = ("Cohort", "Patients", "Days", "Staying out", *MODELS, "Coverage")


def score_joining(cohorts: Path, names: Sequence[str] = tuple(SCORED_COHORTS)) -> None:
    starts = {name: starter_without(name) if name in COHORTS else STARTER for name in names}
    if not all(start.exists() for start in starts.values()):
        print("Skipped joining against staying out, which needs the models that `make starter` leaves in runs/.")
        return
    for name, start in starts.items():
        whole, rows = usable(read_cohort(cohorts / SCORED_COHORTS[name])).timelines.values(), []
        for patients, days in product(PATIENTS, DAYS):
            cut = Cohort({timeline.patient: timeline.last_days(days) if days else timeline for timeline in whole})
            timelines = list(usable(cut).timelines.values())[:patients]
            rows.append([name, str(len(timelines)), str(days or "all"), *_scores(timelines, start)])
        print_table(HEADER, rows)
    print("The personal RMSE in mg/dL at 60 minutes, and the coverage of the default model's interval.")


def _scores(timelines: Sequence[Timeline], start: Path) -> list[str]:
    with tempfile.TemporaryDirectory() as scratch:
        write_plain_table(timelines, Path(scratch, "all.csv"))
        # The run's own figure for staying out would use the starter in the package, which may have seen the cohort.
        extras = ("evaluate.staying_out=false", "evaluate.dose_response=false")
        paths = (f"data={scratch}/all.csv", f"out={scratch}/run", f"start={start}")
        config = SimulationConfig.compose(["model=ensemble", *paths, *extras])
        metrics = run_simulation(config, lambda settings, workers: nullcontext(call_clients))
    scores = [metrics.score(name, "personal", HEADLINE_HORIZON_MIN) for name in MODELS]
    assert isinstance(scores[0], Score)
    default = next(model for model in config.run.model.untrained(seed=0).members if model.name == MODELS[0])
    alone = _staying_out(started_from(default, fitting_weights(default, start)), timelines)
    return [f"{alone:.2f}", *(f"{score.rmse:.2f}" for score in scores), f"{scores[0].coverage_percent:.1f}%"]


def _staying_out(starter: Forecaster, timelines: Sequence[Timeline]) -> float:
    splits = map(split_in_time, timelines)
    errors = [scored_rmse(adapt(starter, split.training_data, seed=0).model, split.test) for split in splits]
    return by_scored_horizon(np.mean(errors, axis=0))[HEADLINE_HORIZON_MIN]
