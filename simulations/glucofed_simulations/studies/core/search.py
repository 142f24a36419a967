"""Hyperband through Optuna, on validation data alone.

Trials are drawn in batches of a fixed size and judged in order, so the search does not depend on the number of workers,
and a resumed study retraces it.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from glucofed.config.settings import Settings
from glucofed.models.base import UpdateForecaster
from glucofed.reports.findings import ResultTable
from glucofed.utils.progress import report_progress, without_progress
from glucofed_server.config import RunConfig
from glucofed_simulations.studies.core.results import Contender, Results
from glucofed_simulations.studies.core.runner import Runner
from glucofed_simulations.studies.core.space import Range, Space, with_budget_share, with_values
from glucofed_simulations.studies.core.suite import ComparedModel, ModelSuite
from glucofed_simulations.studies.core.views import View

if TYPE_CHECKING:
    import optuna

BATCH = 9
# Hyperband's rungs, in ninths of the training budget. About a third of the trials go on to each next rung.
RUNGS = (1, 3, 9)
METHOD = (
    "The Optuna library chose the settings of each trial. A network first trained for a ninth of its training budget. "
    "The Hyperband method then chose which trials went on to a third of the budget, and which to all of it. A trial's "
    "score is the geometric mean of its validation RMSE over the horizons."
)


class TriedSettings(Settings):
    """Number 0 has the settings as they were given. The error is None if the trial failed."""

    model: str
    number: int
    values: dict[str, Any]
    budget_share: float
    # The geometric mean over horizons of the validation RMSE.
    error: float | None


@dataclass(frozen=True)
class Search:
    runner: Runner
    view: View
    horizons_min: tuple[int, ...]
    federated: bool

    def run(self, run_config: RunConfig, space: Space, count: int) -> list[TriedSettings]:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        study = optuna.create_study(
            study_name=run_config.model.name,  # Hyperband assigns trials to brackets by this name.
            sampler=optuna.samplers.TPESampler(seed=run_config.seed % 2**32, n_startup_trials=BATCH),
            pruner=optuna.pruners.HyperbandPruner(RUNGS[0], RUNGS[-1], reduction_factor=RUNGS[1]),
        )
        has_budget = any(isinstance(each, UpdateForecaster) for each in run_config.model.untrained(seed=0).family())
        stage, trials = f"Tuning {run_config.model.name}", {}
        report_progress(stage, 0, count)
        for first in range(0, count, BATCH):
            asked = {1 + number: study.ask() for number in range(first, min(first + BATCH, count))}
            alive = {number: _drawn(trial, space) for number, trial in asked.items()}
            for rung in RUNGS if has_budget else RUNGS[-1:]:
                is_last = rung == RUNGS[-1]
                for tried in self._tried(
                    run_config, alive | ({0: {}} if is_last and not first else {}), rung / RUNGS[-1]
                ):
                    trials[tried.number] = tried
                    if tried.number and _ends(study, asked[tried.number], tried.error, rung):
                        del alive[tried.number]
                        report_progress(stage, first + len(asked) - len(alive), count)
        return [trials[number] for number in sorted(trials)]

    def _tried(self, run_config: RunConfig, values: dict[int, dict[str, Any]], share: float) -> list[TriedSettings]:
        if not values:
            return []
        rounds, failed_before = math.ceil(share * run_config.rounds), dict(self.runner.failed)
        run_configs = {
            n: run_config.model_copy(
                update={"model": with_budget_share(with_values(run_config.model, each), share), "rounds": rounds}
            )
            for n, each in values.items()
        }
        results = Results(self.runner.patients, self.horizons_min, (run_config.seed,))
        compared_models = (
            ComparedModel(each, self.federated, f"trial {n}", with_global=False) for n, each in run_configs.items()
        )
        with without_progress():
            ModelSuite(self.runner, self.view, on_test=False).score(compared_models, results)
        # A trial that diverges is a result of the search, so it does not count as a failed task.
        self.runner.failed = failed_before

        def trial(number: int) -> TriedSettings:
            entry = Contender(run_config.model.name, "personal" if self.federated else "local", f"trial {number}")
            error = np.prod([results.mean(entry, each, "validation_rmse") for each in self.horizons_min]) ** (
                1 / len(self.horizons_min)
            )
            known = float(error) if np.isfinite(error) else None
            return TriedSettings(
                model=entry.model, number=number, values=values[number], budget_share=share, error=known
            )

        return list(map(trial, values))


def best_of(trials: list[TriedSettings]) -> TriedSettings:
    return min(trials, key=lambda each: each.error if each.budget_share == 1 and each.error is not None else math.inf)


def _drawn(trial: "optuna.Trial", space: Space) -> dict[str, Any]:
    def value(name: str, among: Range | list[Any]) -> Any:
        if isinstance(among, list):
            return among[trial.suggest_categorical(name, range(len(among)))]
        if isinstance(among.low, int) and isinstance(among.high, int):
            return trial.suggest_int(name, among.low, among.high, log=among.log)
        return min(
            max(float(f"{trial.suggest_float(name, among.low, among.high, log=among.log):.3g}"), among.low), among.high
        )

    return {name: value(name, among) for name, among in space.items()}


def _ends(study: "optuna.Study", trial: "optuna.Trial", error: float | None, rung: int) -> bool:
    from optuna.trial import TrialState

    if error is None:
        study.tell(trial, state=TrialState.FAIL)
        return True
    trial.report(error, rung)
    if rung == RUNGS[-1]:
        study.tell(trial, error)
    elif trial.should_prune():
        study.tell(trial, state=TrialState.PRUNED)
    else:
        return False
    return True


def trials_table(trials: list[TriedSettings]) -> ResultTable:
    rows = [
        [
            f"{each.model} {each.number}",
            ", ".join(f"{name}={value}" for name, value in each.values.items()) or "As given",
            f"{each.budget_share:.2f}",
            "Failed" if each.error is None else f"{each.error:.3f}",
        ]
        for each in trials
    ]
    return ResultTable(
        "trials", "Every trial", ["Trial", "Settings", "Share of the budget", "Validation RMSE"], rows, "folded", 2
    )
