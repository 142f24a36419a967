"""`glucofed study privacy`: what each epsilon costs in error, and what it gains against a membership test."""

from itertools import product
from typing import Any

import numpy as np
from pydantic import Field

from glucofed.arrays import Arrays, Floats, Mask, nest, unnest
from glucofed.errors import GlucofedError, RunFailedError
from glucofed.evaluation.membership import greatest_auc, membership_auc
from glucofed.evaluation.metrics import Delta, Epsilon
from glucofed.features.windows import by_scored_horizon
from glucofed.models.personal import error_ratio, personal_model, scored_rmse
from glucofed.models.spec import ModelSpec
from glucofed.protocol.accounting import multiplier_for
from glucofed.records.timeline import Timeline
from glucofed.seeds import derive_seed
from glucofed_server.plan import Plan
from glucofed_simulations.config import Config
from glucofed_simulations.lab.runner import Job, Runner
from glucofed_simulations.lab.tasks import Federate, Task
from glucofed_simulations.lab.workbench import Workbench
from glucofed_simulations.sites import site_count
from glucofed_simulations.studies.contract import Study
from glucofed_simulations.studies.privacy_findings import PrivacyFindings, Trial

# Each patient is a member of one half, and a non-member of the other.
GROUPS = ("everyone", "first half", "second half")


class Probe(Task):
    """Is given the models of the groups in each repeat. Gives one patient's test errors, and the tester's losses."""

    plan: Plan
    patient: str
    repeats: int

    def run(self, bench: Workbench, given: Arrays) -> Arrays:
        seed, errors, losses = self.plan.seed, [], []
        with bench.split(self.patient) as split:
            own_arx = self.plan.baseline.untrained(seed).fit(split.learning, seed)
            alone = scored_rmse(own_arx, split.learning.train)
            for repeat in range(self.repeats):
                whole, *halves = (self.plan.model.with_arrays(unnest(given, f"{repeat}/{group}")) for group in GROUPS)
                errors.append(
                    [
                        scored_rmse(each, split.test)
                        for each in (whole, personal_model(whole, split.learning, seed).model)
                    ]
                )
                shared = [scored_rmse(each, split.learning.train) for each in halves]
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

    def check(self, config: Config) -> None:
        if config.plan.privacy.mode != "none":
            raise GlucofedError("The study sets the privacy itself. Give study.epsilons=[1,8] and study.delta=D.")
        self._plans(config)

    def site_plan(self, config: Config) -> Plan:
        return self._plans(config)[0]

    def run(self, config: Config, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        names, plans, jobs, in_first = np.array(runner.patients), self._plans(config), {}, []
        for repeat in range(self.repeats):
            seed = derive_seed(config.plan.seed, "repeat", repeat)
            in_first.append(first := np.random.default_rng(seed).permutation(len(names)).argsort() < len(names) // 2)
            for (level, plan), (group, members) in product(
                enumerate(plans), zip(GROUPS, (names, names[first], names[~first]), strict=True)
            ):
                task = Federate(plan=plan.model_copy(update={"seed": seed}), patients=members.tolist())
                jobs[level, f"{repeat}/{group}"] = Job(f"federating {group}, {_title(plan)}, repeat {repeat + 1}", task)
        models = runner.run("Federating", jobs)
        probes = {}
        for level, plan in enumerate(plans):
            own = {group: arrays for (at, group), arrays in models.items() if at == level}
            for name in runner.patients if len(own) == self.repeats * len(GROUPS) else ():
                probes[level, name] = Job(
                    f"scoring {_title(plan)}, patient {name}",
                    Probe(plan=plan, patient=name, repeats=self.repeats),
                    nest(own),
                )
        scored = runner.run("Scoring patients", probes)
        levels = {
            level: [scored[level, name] for name in names]
            for level in range(len(plans))
            if all((level, name) in scored for name in names)
        }
        if len(plans) - 1 not in levels or len(levels) < 2:
            raise RunFailedError("Too many tasks failed to compare any epsilon with no noise.")
        persistence, own_arx = np.mean([each["baselines"] for each in levels[len(plans) - 1]], axis=0)
        return {
            "model": config.plan.model.name,
            "sites": site_count(len(names), config.simulation.sites, plans[0]),
            "delta": self.delta,
            "persistence_rmse": by_scored_horizon(persistence),
            "own_arx_rmse": by_scored_horizon(own_arx),
            "trials": [
                self._trial(plans[level].privacy.epsilon, patients, repeat, in_first[repeat])
                for level, patients in levels.items()
                for repeat in range(self.repeats)
            ],
        }

    def _plans(self, config: Config) -> list[Plan]:
        """One for each epsilon, and lastly one without noise."""
        budgets = [{"mode": "dp", "epsilon": epsilon, "delta": self.delta} for epsilon in sorted({*self.epsilons})]
        return [*(Plan.take(config.resolved | {"privacy": budget})[0] for budget in budgets), config.plan]

    def _trial(self, epsilon: float | None, patients: list[Arrays], repeat: int, in_first: Mask) -> Trial:
        errors, losses = (np.array([each[name][repeat] for each in patients]) for name in ("errors", "losses"))
        return Trial(
            epsilon=epsilon,
            global_rmse=by_scored_horizon(errors[:, 0].mean(axis=0)),
            personal_rmse=by_scored_horizon(errors[:, 1].mean(axis=0)),
            auc=_mean_auc(losses[..., 0], in_first),
            relative_auc=_mean_auc(losses[..., 1], in_first),
            greatest_auc=epsilon and greatest_auc(multiplier_for(epsilon, self.delta)),
        )


def _title(plan: Plan) -> str:
    return f"epsilon {plan.privacy.epsilon:g}" if plan.privacy.epsilon else "no noise"


def _mean_auc(loss: Floats, in_first: Mask) -> float:
    """From patients x halves. That some people are easier to forecast than others cancels out between the halves."""
    return (membership_auc(loss[:, 0], in_first) + membership_auc(loss[:, 1], ~in_first)) / 2


STUDY = PrivacyStudy
