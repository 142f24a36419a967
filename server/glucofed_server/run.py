"""A run: train the global model, personalise, calibrate, evaluate, deliver. An ensemble's members go first."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from glucofed.arrays import all_finite, unnest
from glucofed.errors import NoUsablePatientError, RunFailedError
from glucofed.evaluation.alerts import alert_scores
from glucofed.evaluation.metrics import Attendance, CurvePoint, Metrics
from glucofed.evaluation.risks import reliabilities
from glucofed.evaluation.scores import mean_scores, scored_models
from glucofed.features.windows import by_scored_horizon
from glucofed.models.calibration import calibrated
from glucofed.models.forecaster import Forecaster, StatisticsForecaster, UpdateForecaster
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.models.storage import save_model
from glucofed.progress import LOGGER, report_progress
from glucofed.protocol.requests import Deliver, Evaluate, Personalize, Release, Statistics, Train, title
from glucofed.protocol.sums import Sum
from glucofed.seeds import derive_seed
from glucofed_server import robust
from glucofed_server.federation import Federation, Sample
from glucofed_server.journal import Journal
from glucofed_server.plan import Plan
from glucofed_server.replies import Combine, Outcome, add_up
from glucofed_server.strategies import ServerOptimiser


@dataclass
class Run:
    run_id: str
    plan: Plan
    federation: Federation
    journal: Journal
    folder: Path
    _curves: dict[str, list[CurvePoint]] = field(default_factory=dict)
    _fell_back: dict[str, int | None] = field(default_factory=dict)
    _outcomes: list[Outcome] = field(default_factory=list)

    def execute(self) -> None:
        """Write model/, checkpoints/ and metrics.json in the folder."""
        model = self._personalize(self.fit())
        save_model(model, self.folder / "model", overwrite=True)
        results = self._evaluate(model)
        delivery = deliver(model, self.run_id, self.plan.seed, self.federation)
        Metrics(
            model=model.name,
            federated=model.federates,
            synthetic=model.synthetic,
            learning_curves=self._curves,
            fell_back_to_global=self._fell_back,
            sites=_attendance(self._outcomes, delivery),
            **results,
        ).write(self.folder)

    def fit(self) -> Forecaster:
        """The run as far as the global model, which it leaves in checkpoints/."""
        return self._fit(self._begin())

    def _begin(self) -> Forecaster:
        """The first weights are kept, since another version of torch may draw others from the same seed."""
        self.federation.gather()
        spec, seed = self.plan.model, self.plan.seed
        drawn = self.journal.recall("start", lambda: Outcome(Sum(model_arrays(spec.untrained(seed))), (), {}))
        return spec.with_arrays(drawn.total.arrays)

    def _fit(self, model: Forecaster) -> Forecaster:
        model = replace(model, members=tuple(self._personalize(self._fit(member)) for member in model.members))
        if isinstance(model, UpdateForecaster):
            return self._train(model)
        try:
            return self._solve(model) if isinstance(model, StatisticsForecaster) else self._checkpoint(model, Sum())
        except np.linalg.LinAlgError:
            raise RunFailedError(f"The sites' sums give no {model.name} model: one of them is faulty.") from None

    def _solve(self, model: StatisticsForecaster) -> Forecaster:
        total = self._ask_all(f"Fitting {model.name}", Statistics(**self._about(model)), model).total
        return self._checkpoint(model.solve(total.arrays), total)

    def _train(self, model: UpdateForecaster) -> Forecaster:
        plan, stage = self.plan, f"Training {model.name}"
        optimiser = ServerOptimiser(plan.strategy, self.federation.grid)
        report_progress(stage, 0, plan.rounds)
        current: Forecaster = model
        for number in range(plan.rounds):
            settings = {"proximal_mu": optimiser.proximal_mu, "clip_norm": self._clip_norm(model, number)}
            request = Train(**self._about(model) | settings, round=number, rounds=plan.rounds)
            sample = Sample(
                plan.strategy.fraction_train, derive_seed(plan.seed, "sample", number), plan.max_train_nodes
            )
            total, detail = self._round(request, current, sample), ""
            # A sample may hold only patients who were left out.
            if total.patients:
                change = {name: sums / total.patients for name, sums in unnest(total.arrays, "change").items()}
                current = self._checkpoint(current.with_parameters(optimiser.step(current.parameters, change)), total)
            if "probe_rmse" in total.arrays:
                self._curves.setdefault(model.name, []).append(point := _curve_point(number, total))
                detail = f"RMSE at 60 min {point.rmse[60]:.1f}"
            report_progress(stage, number + 1, plan.rounds, detail)
        return current

    def _clip_norm(self, model: Forecaster, number: int) -> float | None:
        return self.plan.clip_norm

    def _round(self, request: Train, model: Forecaster, sample: Sample) -> Sum:
        return self._exchange(
            request, model, sample, partial(robust.combine, self.plan.strategy, request.clip_norm)
        ).total

    def _personalize(self, model: Forecaster) -> Forecaster:
        total = self._ask_all(f"Personalising {model.name}", Personalize(**self._about(model)), model).total
        self._fell_back[model.name] = round(float(total.arrays["fell_back"]))
        if model.name in self._curves:
            self._curves[model.name].append(_curve_point(self.plan.rounds, total))
        return self._checkpoint(calibrated(model, total.arrays["error_histogram"]), total)

    def _evaluate(self, model: Forecaster) -> dict[str, Any]:
        total = self._ask_all("Evaluating", Evaluate(**self._about(model), baseline=self.plan.baseline), model).total
        scores = mean_scores(total.arrays, total.patients, scored_models(model))
        warnings = {"alerts": alert_scores(total.arrays), "risks": reliabilities(total.arrays)}
        return {"patients": total.patients, "scores": scores, "privacy": self.plan.privacy, **warnings}

    def _about(self, model: Forecaster) -> dict[str, Any]:
        return {"run": self.run_id, "model": ModelSpec.of(model), "seed": self.plan.seed}

    def _ask_all(self, stage: str, request: Release, model: Forecaster) -> Outcome:
        report_progress(stage, 0)
        if not (outcome := self._exchange(request, model, Sample(), add_up)).answered:
            raise NoUsablePatientError({})
        report_progress(stage, 1)
        return outcome

    def _exchange(self, request: Release, model: Forecaster, sample: Sample, combine: Combine) -> Outcome:
        outcome = self.journal.recall(title(request), lambda: self.federation.exchange(request, model, sample, combine))
        self._outcomes.append(replace(outcome, total=Sum()))
        return outcome

    def _checkpoint(self, model: Forecaster, learnt_from: Sum) -> Forecaster:
        if not all_finite(model_arrays(model)):
            raise RunFailedError(f"The {model.name} model has diverged. Lower the learning rates.")
        model = replace(model, synthetic=model.synthetic or learnt_from.synthetic_patients > 0)
        save_model(model, self.folder / "checkpoints" / model.name, overwrite=True)
        return model


def deliver(model: Forecaster, run_id: str, seed: int, federation: Federation) -> Outcome:
    """Have each site keep a finished model, and personalise it for its patients."""
    stage = f"Delivering {model.name}"
    report_progress(stage, 0)
    request = Deliver(run=run_id, model=ModelSpec.of(model), seed=seed, synthetic=model.synthetic)
    outcome = federation.deliver(request, model)
    for name, cause in outcome.missed.items():
        LOGGER.warning("%s did not get the model: %s.", name, cause)
    report_progress(stage, 1)
    return outcome


def _attendance(outcomes: list[Outcome], delivery: Outcome) -> dict[str, Attendance]:
    answered = Counter(name for outcome in outcomes for name in outcome.answered)
    missed: dict[str, Counter[str]] = {name: Counter() for name in (*answered, *delivery.answered, *delivery.missed)}
    for name, cause in (miss for outcome in outcomes for miss in outcome.missed.items()):
        missed.setdefault(name, Counter())[cause] += 1
    keepers = set(delivery.answered)
    return {
        name: Attendance(answered=answered[name], missed=missed[name], has_model=name in keepers)
        for name in sorted(missed)
    }


def _curve_point(rounds_done: int, total: Sum) -> CurvePoint:
    rmse = by_scored_horizon(total.arrays["probe_rmse"] / total.patients)
    return CurvePoint(round=rounds_done, patients=total.patients, rmse=rmse)
