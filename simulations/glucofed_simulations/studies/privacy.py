"""`glucofed study privacy`: what each epsilon costs in error, and what it gains against a membership test."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from glucofed.arrays import Floats, Mask
from glucofed.errors import GlucofedError
from glucofed.evaluation.membership import greatest_auc, membership_auc
from glucofed.evaluation.metrics import Delta, Epsilon
from glucofed.features.split import Split, split_in_time
from glucofed.features.windows import by_scored_horizon
from glucofed.files import remove
from glucofed.flower.simulated import Dispatch
from glucofed.models.forecaster import Forecaster
from glucofed.models.personal import error_ratio, personal_model, scored_rmse
from glucofed.models.spec import ModelSpec
from glucofed.models.storage import load_model
from glucofed.progress import report_progress, without_progress
from glucofed.protocol.accounting import multiplier_for
from glucofed.records.timeline import Timeline
from glucofed.seeds import derive_seed
from glucofed_client.folder import SiteFolder
from glucofed_server.plan import Plan
from glucofed_simulations.cohorts import usable_cohort
from glucofed_simulations.config import Config
from glucofed_simulations.sites import Engine, begin_anew, federate, left_out_at, make_sites, started
from glucofed_simulations.studies.contract import Study
from glucofed_simulations.studies.privacy_findings import PrivacyFindings, Trial

MIN_PATIENTS = 4


@dataclass(frozen=True)
class Fitted:
    """One repeat at one epsilon. Each patient is a member of one half, and a non-member of the other."""

    epsilon: float | None
    whole: Forecaster
    halves: tuple[Forecaster, Forecaster]
    first_half: frozenset[str]


class PrivacyStudy(Study):
    epsilons: tuple[Epsilon, ...] = Field(min_length=1, max_length=20)
    delta: Delta
    repeats: int = Field(ge=1, le=100)

    def run(self, config: Config, engine: Engine, scratch: Path) -> PrivacyFindings:
        plans = self._plans(config)
        cohort = usable_cohort(config.simulation, config.plan.seed)
        if len(cohort.timelines) < MIN_PATIENTS:
            raise GlucofedError(f"The study needs {MIN_PATIENTS} usable patients, and has {len(cohort.timelines)}.")
        sites = make_sites(list(cohort.timelines.values()), config.simulation.sites, plans[0], scratch)
        with started(engine, config.simulation.ray, len(sites)) as dispatch:
            fitted = self._fit_all(plans, list(cohort.timelines), sites, dispatch, scratch / "federation")
        late = left_out_at(sites)
        timelines = [timeline for name, timeline in cohort.timelines.items() if name not in late]
        baselines, trials = _score_all(timelines, fitted, config.plan)
        return PrivacyFindings(
            study="privacy",
            synthetic=any(timeline.synthetic for timeline in timelines),
            patients=len(timelines),
            left_out=cohort.left_out | late,
            model=config.plan.model.name,
            sites=len(sites),
            delta=self.delta,
            persistence_rmse=by_scored_horizon(baselines[0]),
            own_arx_rmse=by_scored_horizon(baselines[1]),
            trials=[
                Trial(**trial, greatest_auc=each.epsilon and greatest_auc(multiplier_for(each.epsilon, self.delta)))
                for each, trial in zip(fitted, trials, strict=True)
            ],
        )

    def _plans(self, config: Config) -> list[Plan]:
        """One for each epsilon, and lastly one without noise."""
        if config.plan.privacy.mode != "none":
            raise GlucofedError("The study sets the privacy itself. Give study.epsilons=[1,8] and study.delta=D.")
        budgets = [{"mode": "dp", "epsilon": epsilon, "delta": self.delta} for epsilon in sorted({*self.epsilons})]
        return [*(Plan.take(config.resolved | {"privacy": budget})[0] for budget in budgets), config.plan]

    def _fit_all(
        self, plans: Sequence[Plan], names: list[str], sites: Sequence[SiteFolder], dispatch: Dispatch, folder: Path
    ) -> list[Fitted]:
        def fit(plan: Plan, members: Collection[str]) -> Forecaster:
            remove(folder)
            begin_anew(sites, members)
            with without_progress():
                federate(plan, sites, dispatch, folder, fit_only=True)
            return load_model(folder / "checkpoints" / plan.model.name)

        fitted: list[Fitted] = []
        report_progress("Federating", 0, total := len(plans) * self.repeats)
        for base, repeat in product(plans, range(self.repeats)):
            plan = base.model_copy(update={"seed": derive_seed(base.seed, "repeat", repeat)})
            drawn = np.random.default_rng(plan.seed).permutation(len(names))[: len(names) // 2]
            half = frozenset(names[index] for index in drawn)
            halves = fit(plan, half), fit(plan, {*names} - half)
            fitted.append(Fitted(plan.privacy.epsilon, fit(plan, {*names}), halves, half))
            report_progress("Federating", len(fitted), total)
        return fitted


def _score_all(
    timelines: Sequence[Timeline], fitted: Sequence[Fitted], plan: Plan
) -> tuple[Floats, list[dict[str, Any]]]:
    """Patient by patient, so that only one patient's windows are in memory."""
    baselines, errors, losses = [], [], []
    for number, timeline in enumerate(timelines):
        split = split_in_time(timeline)
        own_arx = plan.baseline.untrained(plan.seed).fit(split.learning, plan.seed)
        persistence = ModelSpec(name="persistence").untrained(plan.seed)
        baselines.append([scored_rmse(model, split.test) for model in (persistence, own_arx)])
        errors.append([_test_errors(each.whole, split, plan.seed) for each in fitted])
        alone = scored_rmse(own_arx, split.learning.train)
        shared = [[scored_rmse(model, split.learning.train) for model in each.halves] for each in fitted]
        losses.append([[(rmse.mean(), error_ratio(rmse, alone)) for rmse in halves] for halves in shared])
        report_progress("Scoring patients", number + 1, len(timelines))
    trials = []
    for each, rmse, loss in zip(fitted, np.mean(errors, axis=0), np.swapaxes(losses, 0, 1), strict=True):
        in_first = np.array([timeline.patient in each.first_half for timeline in timelines])
        trials.append(
            {
                "epsilon": each.epsilon,
                "global_rmse": by_scored_horizon(rmse[0]),
                "personal_rmse": by_scored_horizon(rmse[1]),
                "auc": _mean_auc(loss[..., 0], in_first),
                "relative_auc": _mean_auc(loss[..., 1], in_first),
            }
        )
    return np.mean(baselines, axis=0), trials


def _test_errors(model: Forecaster, split: Split, seed: int) -> list[Floats]:
    return [scored_rmse(each, split.test) for each in (model, personal_model(model, split.learning, seed).model)]


def _mean_auc(loss: Floats, in_first: Mask) -> float:
    """From patients x halves. That some people are easier to forecast than others cancels out between the halves."""
    return (membership_auc(loss[:, 0], in_first) + membership_auc(loss[:, 1], ~in_first)) / 2


STUDY = PrivacyStudy
