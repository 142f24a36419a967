"""The global model under differential privacy: against its public start, and against a run without noise."""

import tempfile
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

from glucofed.features.split import split_in_time
from glucofed.features.windows import by_scored_horizon
from glucofed.models.accuracy import scored_rmse
from glucofed.models.base import Forecaster
from glucofed.models.storage import load_model
from glucofed.records.cohort import Cohort
from glucofed.records.timeline import Timeline
from glucofed.reports.verdict import HEADLINE_HORIZON_MIN
from glucofed.utils.progress import without_progress
from glucofed.utils.terminal import print_table
from glucofed_client.training.patient import clear_patient_cache
from glucofed_client.training.snapshot import usable
from glucofed_server.config import RunConfig
from glucofed_server.training.start import choose_start
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.sites import call_clients, federate, make_sites
from glucofed_simulations.starter.cohorts import COHORTS, read_public, starter_without
from glucofed_simulations.synthetic import generate_cohort

MODELS = ("mlp", "arx")
EPSILONS, REPEATS, SITES = (0.5, 3, 8, 30, 1000), 2, 3
FEW_PATIENTS, FEW_DAYS = 6, 14
GENERATED_PATIENTS, GENERATED_DAYS, GENERATED_EPSILONS = 1000, 14, (0.5, 3)


def score_noise_on_cohorts(cohorts: Path) -> None:
    if not all(starter_without(name).exists() for name in COHORTS):
        print(
            "Skipped the runs with noise on public cohorts, which need the models that `make starter` leaves in runs/."
        )
        return
    rows = []
    for name in COHORTS:
        whole = read_public(cohorts, name)
        short = list(usable(Cohort({each.patient: each.last_days(FEW_DAYS) for each in whole})).timelines.values())
        for (timelines, days), model in product(((short[:FEW_PATIENTS], str(FEW_DAYS)), (whole, "all")), MODELS):
            configs = [_config(model, epsilon, f"start={starter_without(name)}") for epsilon in EPSILONS]
            fitted = [_fitted(config, timelines, SITES) for config in configs for _ in range(REPEATS)]
            start, *errors = _rmse([choose_start(configs[0]).model, *fitted], timelines)
            worst = np.reshape(errors, (-1, REPEATS)).max(axis=1) / start - 1
            rows.append([name, model, str(len(timelines)), days, f"{start:.2f}", *(f"{each:+z.2%}" for each in worst)])
    print_table(["Cohort", "Model", "Patients", "Days", "Start", *(f"Epsilon {each:g}" for each in EPSILONS)], rows, 2)
    print(f"The global RMSE at 60 minutes: of the start in mg/dL, and its change in the worst of {REPEATS} runs.")


def score_noise_at_scale() -> None:
    timelines, rows = generate_cohort(GENERATED_PATIENTS, GENERATED_DAYS, seed=0), []
    for model in MODELS:
        configs = [*(_config(model, epsilon) for epsilon in GENERATED_EPSILONS), _config(model, None)]
        models = [choose_start(configs[0]).model, *(_fitted(config, timelines, None) for config in configs)]
        errors = _rmse(models, timelines)
        rows.append([model, *(f"{each:.2f} ({each / errors[-1] - 1:+.1%})" for each in errors)])
    print_table(["Model", "Start", *(f"Epsilon {each:g}" for each in GENERATED_EPSILONS), "No noise"], rows)
    print(f"The global RMSE in mg/dL at 60 minutes on {len(timelines):,} synthetic patients, against no noise.")


def _config(model: str, epsilon: float | None, *more: str) -> RunConfig:
    privacy = [] if epsilon is None else ["privacy=dp", f"privacy.epsilon={epsilon}"]
    return SimulationConfig.compose(["data=unused", "out=unused", f"model={model}", *privacy, *more]).run


def _fitted(config: RunConfig, timelines: Sequence[Timeline], sites: int | None) -> Forecaster:
    with tempfile.TemporaryDirectory() as scratch, without_progress():
        folder = Path(scratch)
        federate(config, make_sites(timelines, sites, config, folder / "sites"), call_clients, folder, fit_only=True)
        clear_patient_cache()
        return load_model(folder / "checkpoints" / config.model.name)


def _rmse(models: Sequence[Forecaster], timelines: Sequence[Timeline]) -> list[float]:
    tests = (split_in_time(timeline).test for timeline in timelines)
    errors = np.mean([[scored_rmse(model, test) for model in models] for test in tests], axis=0)
    return [by_scored_horizon(each)[HEADLINE_HORIZON_MIN] for each in errors]
