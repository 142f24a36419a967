"""A run: train the global model, personalise, calibrate, evaluate, deliver. An ensemble's members go first."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from glucofed.config.settings import Settings
from glucofed.errors import NoUsablePatientError, RunFailedError
from glucofed.evaluation.metrics import Choice, CurvePoint, Metrics, Participation, SeenBefore, personal_figures
from glucofed.evaluation.scores import mean_scores, scored_models
from glucofed.features.windows import by_scored_horizon
from glucofed.models.base import Forecaster, HeadForecaster, StatisticsForecaster, UpdateForecaster
from glucofed.models.calibration import calibrated
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.models.storage import save_model
from glucofed.models.trained_on import TrainedOn
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.requests import (
    AggregateRequest,
    Deliver,
    Evaluate,
    Personalize,
    Statistics,
    Train,
    Validate,
    title,
)
from glucofed.protocol.wire import encode_candidates
from glucofed.utils.arrays import Arrays, all_finite
from glucofed.utils.progress import LOGGER, report_progress
from glucofed.utils.seeds import derive_seed
from glucofed_server.config import RunConfig
from glucofed_server.exchange.federation import Federation, Sample
from glucofed_server.exchange.journal import Journal
from glucofed_server.exchange.replies import Aggregator, ExchangeResult
from glucofed_server.training.selection import VALIDATE_EVERY_ROUNDS, Selection
from glucofed_server.training.start import choose_start


class _StartRecord(Settings):
    """What a resumed run has to know of its start, besides the weights."""

    format: Literal[1] = 1
    source: str = "random"
    warm: tuple[str, ...] = ()
    synthetic: bool = False


@dataclass
class Run:
    run_id: str
    config: RunConfig
    federation: Federation
    journal: Journal
    folder: Path
    # Where a coordinator keeps its latest model.
    latest: Path | None = None
    _start: _StartRecord = field(default_factory=_StartRecord)
    _choices: dict[str, Choice] = field(default_factory=dict)
    _curves: dict[str, list[CurvePoint]] = field(default_factory=dict)
    _fell_back: dict[str, int | None] = field(default_factory=dict)
    _results: list[ExchangeResult] = field(default_factory=list)

    def execute(self) -> None:
        """Write model/, checkpoints/ and metrics.json in the folder."""
        model = self._personalize(self.fit())
        save_model(model, self.folder / "model", overwrite=True)
        scores = self._evaluate(model)
        delivery = deliver(model, self.run_id, self.config.seed, self.federation)
        sites = _participation(self._results, delivery)
        # A run that version 0.1.0 began has random weights, and no such file.
        before = TrainedOn() if self._start.source == "random" else TrainedOn.read(self.journal.folder)
        answered = {name for name, participation in sites.items() if participation.answered}
        before.plus(sites=answered).write(self.folder)
        Metrics(
            model=model.name,
            federated=model.federates,
            synthetic=model.synthetic,
            start=self._start.source,
            seen_by_start=self._seen_by_start(before, answered, scores.get("seen_by_starter")),
            learning_curves=self._curves,
            choices=self._choices,
            fell_back_to_global=self._fell_back,
            sites=sites,
            **scores,
        ).write(self.folder)

    def fit(self) -> Forecaster:
        """Train only the global model, and leave it in checkpoints/."""
        return self._fit(self._begin())

    def _begin(self) -> Forecaster:
        """The start is journalled: by the time of a resume, its model or torch's random numbers may have changed."""
        self.federation.wait_for_sites()
        record = self.journal.folder / "start.json"

        def chosen() -> ExchangeResult:
            start = choose_start(self.config, self.latest)
            start.trained_on.write(self.journal.folder)
            _StartRecord(source=start.source, warm=start.warm, synthetic=start.model.synthetic).write_json(record)
            return ExchangeResult(Sum(model_arrays(start.model)), (), {})

        model = self.config.model.with_arrays(self.journal.load_or_run("start", chosen).total.arrays)
        if record.exists():
            self._start = _StartRecord.read_json(record)
        return replace(model, synthetic=self._start.synthetic)

    def _fit(self, model: Forecaster) -> Forecaster:
        model = replace(model, members=tuple(self._personalize(self._fit(member)) for member in model.members))
        try:
            if isinstance(model, UpdateForecaster):
                return self._train(model)
            return self._solve(model) if isinstance(model, StatisticsForecaster) else self._checkpoint(model, Sum())
        except np.linalg.LinAlgError:
            raise RunFailedError(f"The sites' sums give no {model.name} model: one of them is faulty.") from None

    def _solve(self, model: StatisticsForecaster) -> Forecaster:
        total = self._ask_all(f"Fitting {model.name}", Statistics(**self._request_fields(model)), model).total
        return self._checkpoint(model.solve(total.arrays), total)

    def _train(self, model: UpdateForecaster) -> Forecaster:
        config, stage, patience = self.config, f"Training {model.name}", self._patience_rounds
        server_step = config.strategy.server_step()
        selection = Selection(model, model.name in self._start.warm, self._validate)
        report_progress(stage, 0, config.rounds)
        current: Forecaster = model
        for done in range(1, config.rounds + 1):
            total = self._train_round(current, done - 1)
            # A sample may hold only patients who were left out.
            if total.patients:
                weights = server_step(current.parameters, total.mean("change"))
                current = self._checkpoint(current.with_parameters(weights), total)
            detail = self._extend_curve(model, done - 1, total)
            if patience is not None and (done % VALIDATE_EVERY_ROUNDS == 0 or done == config.rounds):
                validated = selection.consider_round(done, current)
                if selection.rounds_without_gain >= patience or done == config.rounds:
                    report_progress(stage, done, done, self._extend_curve(model, done, validated))
                    return self._finish(selection, current.synthetic)
            report_progress(stage, done, config.rounds, detail)
        return current

    def _train_round(self, model: Forecaster, number: int) -> Sum:
        config = self.config
        settings = config.strategy.client_settings() | {"clip_norm": self._clip_norm(model, number)}
        schedule = {"round": number, "rounds": config.rounds, "rate_share": self._rate_share(model)}
        sample = Sample(
            config.strategy.fraction_train, derive_seed(config.seed, "sample", number), config.max_train_nodes
        )
        return self._round(Train(**self._request_fields(model) | settings | schedule), model, sample)

    def _validate(self, number: int, model: Forecaster, candidates: Sequence[Forecaster]) -> Sum:
        config = self.config
        request = Validate(**self._request_fields(model), number=number, candidates=len(candidates))
        sample = Sample(seed=derive_seed(config.seed, "validate", number), at_most=config.max_train_nodes)
        arrays = encode_candidates(model, candidates)
        return self._exchange(request, model, sample, config.strategy.aggregate_validation, arrays).total

    def _finish(self, selection: Selection, synthetic: bool) -> Forecaster:
        """A faulty site's statistics cannot be clipped or outvoted, so a run with such defences fits no head."""
        config, model = self.config, selection.best
        if (
            isinstance(model, HeadForecaster)
            and config.global_head
            and not (config.clip_norm or config.strategy.is_robust)
        ):
            total = self._ask_all(
                f"Fitting the head of {model.name}", Statistics(**self._request_fields(model)), model
            ).total
            selection.consider_head(model.with_global_head(total.arrays))
        self._choices[model.name] = selection.choice
        return self._checkpoint(replace(selection.best, synthetic=synthetic), Sum())

    def _extend_curve(self, model: Forecaster, rounds_done: int, total: Sum) -> str:
        """Returns the new point in words. A round with noise gives none."""
        if "probe_rmse" not in total.arrays:
            return ""
        rmse = by_scored_horizon(total.arrays["probe_rmse"] / total.patients)
        self._curves.setdefault(model.name, []).append(
            CurvePoint(round=rounds_done, patients=total.patients, rmse=rmse)
        )
        return f"RMSE at 60 min {rmse[60]:.1f}"

    @property
    def _patience_rounds(self) -> int | None:
        return self.config.patience_rounds

    def _rate_share(self, model: Forecaster) -> float:
        return self.config.warm_rate_share if model.name in self._start.warm else 1.0

    def _clip_norm(self, model: Forecaster, number: int) -> float | None:
        return self.config.clip_norm

    def _round(self, request: Train, model: Forecaster, sample: Sample) -> Sum:
        aggregate = partial(self.config.strategy.aggregate, clip_norm=request.clip_norm)
        return self._exchange(request, model, sample, aggregate).total

    def _personalize(self, model: Forecaster) -> Forecaster:
        total = self._ask_all(f"Personalising {model.name}", Personalize(**self._request_fields(model)), model).total
        self._fell_back[model.name] = round(float(total.arrays["fell_back"]))
        if model.name in self._curves and model.name not in self._choices:
            self._extend_curve(model, self.config.rounds, total)
        return self._checkpoint(calibrated(model, total.arrays["error_histogram"]), total)

    def _evaluate(self, model: Forecaster) -> dict[str, Any]:
        total = self._ask_all("Evaluating", self._evaluation(model), model).total
        scores = mean_scores(total.arrays, total.patients, scored_models(model, self.config.evaluate.staying_out))
        return {"scores": scores, "privacy": self.config.privacy, **personal_figures(total.arrays, total.patients)}

    def _evaluation(self, model: Forecaster) -> Evaluate:
        return Evaluate(**self._request_fields(model), baseline=self.config.baseline, extras=self.config.evaluate)

    def _request_fields(self, model: Forecaster) -> dict[str, Any]:
        return {"run": self.run_id, "model": ModelSpec.of(model), "seed": self.config.seed}

    def _seen_by_start(self, before: TrainedOn, sites: set[str], seen_by_starter: int | None) -> SeenBefore:
        """Only the sites can recognise a record, and they know none but the starter model's."""
        if self._start.source == "starter":
            return SeenBefore(patients=seen_by_starter or 0, is_complete=seen_by_starter is not None)
        is_complete = before.is_complete and (self._start.source == "random" or bool(before.sites))
        return SeenBefore(sites=sorted(before.sites & sites), is_complete=is_complete)

    def _ask_all(self, stage: str, request: AggregateRequest, model: Forecaster) -> ExchangeResult:
        report_progress(stage, 0)
        if not (result := self._exchange(request, model, Sample(), add_up)).answered:
            raise NoUsablePatientError({})
        report_progress(stage, 1)
        return result

    def _exchange(
        self,
        request: AggregateRequest,
        model: Forecaster,
        sample: Sample,
        aggregate: Aggregator,
        arrays: Arrays | None = None,
    ) -> ExchangeResult:
        result = self.journal.load_or_run(
            title(request), lambda: self.federation.exchange(request, model, sample, aggregate, arrays)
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
