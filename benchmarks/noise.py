"""What a run learns under differential privacy: against staying out, and against a run without noise."""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN
from glucofed.features.split import split_in_time
from glucofed.features.usable import usable
from glucofed.features.windows import by_scored_horizon
from glucofed.models.accuracy import scored_rmse
from glucofed.models.base import Forecaster
from glucofed.models.storage import STARTER, load_model
from glucofed.personalization.adapt import adapt
from glucofed.privacy.accounting import epsilon_of, multiplier_for
from glucofed.privacy.noise import noise_share
from glucofed.records.cohort import read_cohort
from glucofed.records.timeline import Timeline
from glucofed.utils.progress import without_progress
from glucofed.utils.terminal import print_table
from glucofed_client.training.patient import clear_patient_cache
from glucofed_server.config import RunConfig
from glucofed_server.training.start import choose_start
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.sites import call_clients, federate, make_sites
from glucofed_simulations.synthetic import generate_cohort
from starter.cohorts import COHORTS, TYPE_2, read_public, starter_without

MODELS = ("mlp", "arx")
EPSILON, DELTA, REPEATS, SITES = 8, 1e-5, 5, 3
# The starter model has never seen this cohort.
FEW_PATIENTS = 20
GENERATED_PATIENTS, GENERATED_DAYS, GENERATED_EPSILONS = 1000, 14, (0.5, 3)


def score_noise_on_cohorts(cohorts: Path) -> None:
    """A public cohort starts from the model that `make starter` trained without it, if that is there."""
    type_2 = list(usable(read_cohort(cohorts / TYPE_2)).timelines.values())
    rows = [["shanghai-t2", "No", *_changes(part, STARTER)] for part in (type_2, type_2[:FEW_PATIENTS])]
    for name in COHORTS:
        start = starter_without(name) if starter_without(name).exists() else STARTER
        rows.append([name, "Yes" if start == STARTER else "No", *_changes(read_public(cohorts, name), start)])
    print_table(["Cohort", "Seen by the start", "Patients", "Staying out", "Pinned", "Not pinned"], rows, 2)
    print(
        f"The personal RMSE at 60 minutes: in mg/dL, and its change at epsilon {EPSILON} with {SITES} sites, as the "
        f"mean (and the worst) of {REPEATS} runs."
    )


def _changes(timelines: Sequence[Timeline], start: Path) -> list[str]:
    # Simulated sites pin each other. At this epsilon, they add as much noise as real ones that do not.
    unpinned = epsilon_of([multiplier_for(EPSILON, DELTA) / math.sqrt(noise_share(SITES - 1))], DELTA)
    alone = _personal_rmse(choose_start(_config("mlp", None, f"start={start}")).model, timelines)
    cells = [str(len(timelines)), f"{alone:.2f}"]
    for epsilon in (EPSILON, unpinned):
        config = _config("mlp", epsilon, f"start={start}")
        errors = np.array([_personal_rmse(_fitted(config, timelines, SITES), timelines) for _ in range(REPEATS)])
        cells.append(f"{errors.mean() / alone - 1:+z.2%} ({errors.max() / alone - 1:+z.2%})")
    return cells


def _personal_rmse(model: Forecaster, timelines: Sequence[Timeline]) -> float:
    splits = map(split_in_time, timelines)
    errors = [scored_rmse(adapt(model, split.training_data, seed=0).model, split.test) for split in splits]
    return by_scored_horizon(np.mean(errors, axis=0))[HEADLINE_HORIZON_MIN]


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
