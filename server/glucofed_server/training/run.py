"""A run: train the global model, personalise, calibrate, evaluate, deliver. An ensemble's members go first."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from glucofed.errors import NoUsablePatientError, RunFailedError
from glucofed.evaluation.alerts import alert_scores
from glucofed.evaluation.metrics import CurvePoint, Metrics, Participation
from glucofed.evaluation.risks import reliabilities
from glucofed.evaluation.scores import mean_scores, scored_models
from glucofed.features.windows import by_scored_horizon
from glucofed.models.base import Forecaster, StatisticsForecaster, UpdateForecaster
from glucofed.models.calibration import calibrated
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.models.storage import save_model
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.requests import AggregateRequest, Deliver, Evaluate, Personalize, Statistics, Train, title
from glucofed.utils.arrays import all_finite
from glucofed.utils.progress import LOGGER, report_progress
from glucofed.utils.seeds import derive_seed
from glucofed_server.config import RunConfig
from glucofed_server.exchange.federation import Federation, Sample
from glucofed_server.exchange.journal import Journal
from glucofed_server.exchange.replies import Aggregator, ExchangeResult


@dataclass
class Run:
    run_id: str
    config: RunConfig
    federation: Federation
    journal: Journal
    folder: Path
    _curves: dict[str, list[CurvePoint]] = field(default_factory=dict)
    _fell_back: dict[str, int | None] = field(default_factory=dict)
    _results: list[ExchangeResult] = field(default_factory=list)

    def execute(self) -> None:
        """Write model/, checkpoints/ and metrics.json in the folder."""
        model = self._personalize(self.fit())
        save_model(model, self.folder / "model", overwrite=True)
        scores = self._evaluate(model)
        delivery = deliver(model, self.run_id, self.config.seed, self.federation)
        Metrics(
            model=model.name,
            federated=model.federates,
            synthetic=model.synthetic,
            learning_curves=self._curves,
            fell_back_to_global=self._fell_back,
            sites=_participation(self._results, delivery),
            **scores,
        ).write(self.folder)

    def fit(self) -> Forecaster:
        """Train only the global model, and leave it in checkpoints/."""
        return self._fit(self._begin())

    def _begin(self) -> Forecaster:
        """The initial weights are journalled, since another version of torch may draw others from the same seed."""
        self.federation.wait_for_sites()
        spec, seed = self.config.model, self.config.seed
        drawn = self.journal.load_or_run(
            "start", lambda: ExchangeResult(Sum(model_arrays(spec.untrained(seed))), (), {})
        )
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
        total = self._ask_all(f"Fitting {model.name}", Statistics(**self._request_fields(model)), model).total
        return self._checkpoint(model.solve(total.arrays), total)

    def _train(self, model: UpdateForecaster) -> Forecaster:
        config, stage = self.config, f"Training {model.name}"
        server_step = config.strategy.server_step()
        report_progress(stage, 0, config.rounds)
        current: Forecaster = model
        for number in range(config.rounds):
            settings = config.strategy.client_settings() | {"clip_norm": self._clip_norm(model, number)}
            request = Train(**self._request_fields(model) | settings, round=number, rounds=config.rounds)
            sample = Sample(
                config.strategy.fraction_train, derive_seed(config.seed, "sample", number), config.max_train_nodes
            )
            total, detail = self._round(request, current, sample), ""
            # A sample may hold only patients who were left out.
            if total.patients:
                weights = server_step(current.parameters, total.mean("change"))
                current = self._checkpoint(current.with_parameters(weights), total)
            if "probe_rmse" in total.arrays:
                self._curves.setdefault(model.name, []).append(point := _curve_point(number, total))
                detail = f"RMSE at 60 min {point.rmse[60]:.1f}"
            report_progress(stage, number + 1, config.rounds, detail)
        return current

    def _clip_norm(self, model: Forecaster, number: int) -> float | None:
        return self.config.clip_norm

    def _round(self, request: Train, model: Forecaster, sample: Sample) -> Sum:
        aggregate = partial(self.config.strategy.aggregate, clip_norm=request.clip_norm)
        return self._exchange(request, model, sample, aggregate).total

    def _personalize(self, model: Forecaster) -> Forecaster:
        total = self._ask_all(f"Personalising {model.name}", Personalize(**self._request_fields(model)), model).total
        self._fell_back[model.name] = round(float(total.arrays["fell_back"]))
        if model.name in self._curves:
            self._curves[model.name].append(_curve_point(self.config.rounds, total))
        return self._checkpoint(calibrated(model, total.arrays["error_histogram"]), total)

    def _evaluate(self, model: Forecaster) -> dict[str, Any]:
        total = self._ask_all(
            "Evaluating", Evaluate(**self._request_fields(model), baseline=self.config.baseline), model
        ).total
        scores = mean_scores(total.arrays, total.patients, scored_models(model))
        warnings = {"alerts": alert_scores(total.arrays), "risks": reliabilities(total.arrays)}
        return {"patients": total.patients, "scores": scores, "privacy": self.config.privacy, **warnings}

    def _request_fields(self, model: Forecaster) -> dict[str, Any]:
        return {"run": self.run_id, "model": ModelSpec.of(model), "seed": self.config.seed}

    def _ask_all(self, stage: str, request: AggregateRequest, model: Forecaster) -> ExchangeResult:
        report_progress(stage, 0)
        if not (result := self._exchange(request, model, Sample(), add_up)).answered:
            raise NoUsablePatientError({})
        report_progress(stage, 1)
        return result

    def _exchange(
        self, request: AggregateRequest, model: Forecaster, sample: Sample, aggregate: Aggregator
    ) -> ExchangeResult:
        result = self.journal.load_or_run(
            title(request), lambda: self.federation.exchange(request, model, sample, aggregate)
        )
        self._results.append(replace(result, total=Sum()))
        return result

    def _checkpoint(self, model: Forecaster, learnt_from: Sum) -> Forecaster:
        if not all_finite(model_arrays(model)):
            raise RunFailedError(f"The {model.name} model has diverged. Lower the learning rates.")
        model = replace(model, synthetic=model.synthetic or learnt_from.synthetic_patients > 0)
        save_model(model, self.folder / "checkpoints" / model.name, overwrite=True)
        return model


def deliver(model: Forecaster, run_id: str, seed: int, federation: Federation) -> ExchangeResult:
    """Have each site keep a finished model, and personalise it for its patients."""
    stage = f"Delivering {model.name}"
    report_progress(stage, 0)
    request = Deliver(run=run_id, model=ModelSpec.of(model), seed=seed, synthetic=model.synthetic)
    result = federation.deliver(request, model)
    for name, cause in result.missed.items():
        LOGGER.warning("%s did not get the model: %s.", name, cause)
    report_progress(stage, 1)
    return result


def _participation(results: list[ExchangeResult], delivery: ExchangeResult) -> dict[str, Participation]:
    answered = Counter(name for result in results for name in result.answered)
    missed: dict[str, Counter[str]] = {name: Counter() for name in (*answered, *delivery.answered, *delivery.missed)}
    for name, cause in (each for result in results for each in result.missed.items()):
        missed.setdefault(name, Counter())[cause] += 1
    has_model = set(delivery.answered)
    return {
        name: Participation(answered=answered[name], missed=missed[name], has_model=name in has_model)
        for name in sorted(missed)
    }


def _curve_point(rounds_done: int, total: Sum) -> CurvePoint:
    rmse = by_scored_horizon(total.arrays["probe_rmse"] / total.patients)
    return CurvePoint(round=rounds_done, patients=total.patients, rmse=rmse)
