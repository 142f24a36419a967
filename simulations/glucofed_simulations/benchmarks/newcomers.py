"""How the default model serves a patient who had no part in training it, and gets no fine-tuning."""

import tempfile
from pathlib import Path

import numpy as np

from glucofed.commands.terminal import print_table
from glucofed.features.split import split_in_time
from glucofed.models.personal import scored_rmse
from glucofed.models.storage import load_model
from glucofed_simulations.benchmarks.commands import RMSE_TITLES
from glucofed_simulations.cohorts import usable_cohort
from glucofed_simulations.config import Config
from glucofed_simulations.engine import ray_dispatch
from glucofed_simulations.sites import begin_anew, federate, make_sites, started

# Each federation lacks a few patients at once. That leaves it less data than leaving out one would.
FOLDS = 6


def score_newcomers(data: Path | None) -> None:
    if data is None:
        print("Skipped the newcomers, which need --data.")
        return
    with tempfile.TemporaryDirectory() as scratch:
        config = Config.compose([f"data={data}", f"out={scratch}"])
        plan, timelines = config.plan, usable_cohort(config.simulation, config.plan.seed).timelines
        sites, names, errors = make_sites(list(timelines.values()), None, plan, Path(scratch)), list(timelines), []
        with started(ray_dispatch, config.simulation.ray, len(sites)) as dispatch:
            for fold in range(min(FOLDS, len(names))):
                newcomers, folder = names[fold::FOLDS], Path(scratch, f"fold-{fold}")
                begin_anew(sites, {*names} - {*newcomers})
                federate(plan, sites, dispatch, folder, fit_only=True)
                shared = load_model(folder / "checkpoints" / plan.model.name)
                for split in (split_in_time(timelines[name]) for name in newcomers):
                    own = plan.baseline.untrained(plan.seed).fit(split.learning, plan.seed)
                    errors.append([scored_rmse(model, split.test) for model in (own, shared)])
    own_rmse, shared_rmse = np.swapaxes(errors, 0, 1)
    rows = [
        ["Own ARX", *(f"{rmse:.2f}" for rmse in own_rmse.mean(axis=0))],
        ["Global, of the others", *(f"{rmse:.2f}" for rmse in shared_rmse.mean(axis=0))],
        ["Patients it serves better", *map(str, (shared_rmse < own_rmse).sum(axis=0))],
    ]
    print_table([f"{len(names)} newcomers", *RMSE_TITLES], rows)
