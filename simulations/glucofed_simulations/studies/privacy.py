"""`glucofed study privacy`: what each epsilon costs in error, and what it gains against a membership test."""

from itertools import product
from typing import Any

import numpy as np
from pydantic import Field

from glucofed.errors import GlucofedError, RunFailedError
from glucofed.evaluation.membership import greatest_auc, membership_auc
from glucofed.features.windows import by_scored_horizon
from glucofed.models.accuracy import error_ratio, scored_rmse
from glucofed.models.provenance import Delta, Epsilon
from glucofed.models.spec import ModelSpec
from glucofed.personalization.adapt import adapt
from glucofed.privacy.accounting import multiplier_for
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, Floats, Mask, nest, unnest
from glucofed.utils.seeds import derive_seed
from glucofed_server.config import RunConfig
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies.core.base import Study
from glucofed_simulations.studies.core.runner import Job, Runner
from glucofed_simulations.studies.core.tasks import Federate, Task
from glucofed_simulations.studies.core.worker_context import WorkerContext
from glucofed_simulations.studies.privacy_findings import PrivacyFindings, PrivacyTrial

# Each patient is a member of one half, and a non-member of the other.
GROUPS = ("everyone", "first half", "second half")


class Probe(Task):
    """Scores each repeat's models on one patient. Gives the test errors, and the membership test's losses."""

    run_config: RunConfig
    patient: str
    repeats: int

    def run(self, worker: WorkerContext, given: Arrays) -> Arrays:
        seed, errors, losses = self.run_config.seed, [], []
        with worker.split(self.patient) as split:
            own_arx = self.run_config.baseline.untrained(seed).fit(split.training_data, seed)
            alone = scored_rmse(own_arx, split.training_data.train)
            for repeat in range(self.repeats):
                whole, *halves = (
                    self.run_config.model.with_arrays(unnest(given, f"{repeat}/{group}")) for group in GROUPS
                )
                errors.append(
                    [scored_rmse(each, split.test) for each in (whole, adapt(whole, split.training_data, seed).model)]
                )
                shared = [scored_rmse(each, split.training_data.train) for each in halves]
                losses.append([(rmse.mean(), error_ratio(rmse, alone)) for rmse in shared])
            baselines = [
                scored_rmse(each, split.test) for each in (ModelSpec(name="persistence").untrained(seed), own_arx)
            ]
        return {"baselines": np.array(baselines), "errors": np.array(errors), "losses": np.array(losses)}


class PrivacyStudy(Study):
    findings_type = PrivacyFindings
    min_patients = 4

    epsilons: tuple[Epsilon, ...] = Field(min_length=1, max_length=20)
    delta: Delta
    repeats: int = Field(ge=1, le=100)

    def check(self, config: SimulationConfig) -> None:
        if config.run.privacy.mode != "none":
            raise GlucofedError("The study sets the privacy itself. Give study.epsilons=[1,8] and study.delta=D.")
        self._run_configs(config)

    def site_config(self, config: SimulationConfig) -> RunConfig:
        return self._run_configs(config)[0]

    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        names, run_configs, jobs, in_first = np.array(runner.patients), self._run_configs(config), {}, []
        for repeat in range(self.repeats):
            seed = derive_seed(config.run.seed, "repeat", repeat)
            in_first.append(first := np.random.default_rng(seed).permutation(len(names)).argsort() < len(names) // 2)
            for (level, run_config), (group, members) in product(
                enumerate(run_configs), zip(GROUPS, (names, names[first], names[~first]), strict=True)
            ):
                task = Federate(run_config=run_config.model_copy(update={"seed": seed}), patients=members.tolist())
                jobs[level, f"{repeat}/{group}"] = Job(
                    f"federating {group}, {_title(run_config)}, repeat {repeat + 1}", task
                )
        models = runner.run("Federating", jobs)
        probes = {}
        for level, run_config in enumerate(run_configs):
            own = {group: arrays for (at, group), arrays in models.items() if at == level}
            for name in runner.patients if len(own) == self.repeats * len(GROUPS) else ():
                probes[level, name] = Job(
                    f"scoring {_title(run_config)}, patient {name}",
                    Probe(run_config=run_config, patient=name, repeats=self.repeats),
                    nest(own),
                )
        scored = runner.run("Scoring patients", probes)
        levels = {
            level: [scored[level, name] for name in names]
            for level in range(len(run_configs))
            if all((level, name) in scored for name in names)
        }
        if len(run_configs) - 1 not in levels or len(levels) < 2:
            raise RunFailedError("Too many tasks failed to compare any epsilon with no noise.")
        persistence, own_arx = np.mean([each["baselines"] for each in levels[len(run_configs) - 1]], axis=0)
        return {
            "model": config.run.model.name,
            "sites": len(runner.sites),
            "delta": self.delta,
            "persistence_rmse": by_scored_horizon(persistence),
            "own_arx_rmse": by_scored_horizon(own_arx),
            "trials": [
                self._trial(run_configs[level].privacy.epsilon, patients, repeat, in_first[repeat])
                for level, patients in levels.items()
                for repeat in range(self.repeats)
            ],
        }

    def _run_configs(self, config: SimulationConfig) -> list[RunConfig]:
        """One for each epsilon, and lastly one without noise."""
        budgets = [{"mode": "dp", "epsilon": epsilon, "delta": self.delta} for epsilon in sorted({*self.epsilons})]
        return [*(RunConfig.from_config(config.resolved | {"privacy": budget})[0] for budget in budgets), config.run]

    def _trial(self, epsilon: float | None, patients: list[Arrays], repeat: int, in_first: Mask) -> PrivacyTrial:
        errors, losses = (np.array([each[name][repeat] for each in patients]) for name in ("errors", "losses"))
        return PrivacyTrial(
            epsilon=epsilon,
            global_rmse=by_scored_horizon(errors[:, 0].mean(axis=0)),
            personal_rmse=by_scored_horizon(errors[:, 1].mean(axis=0)),
            auc=_mean_auc(losses[..., 0], in_first),
            relative_auc=_mean_auc(losses[..., 1], in_first),
            greatest_auc=epsilon and greatest_auc(multiplier_for(epsilon, self.delta)),
        )


def _title(run_config: RunConfig) -> str:
    return f"epsilon {run_config.privacy.epsilon:g}" if run_config.privacy.epsilon else "no noise"


def _mean_auc(loss: Floats, in_first: Mask) -> float:
    """`loss` is patients x halves. Averaging the halves cancels out that some patients are easier to forecast."""
    return (membership_auc(loss[:, 0], in_first) + membership_auc(loss[:, 1], ~in_first)) / 2


STUDY = PrivacyStudy
