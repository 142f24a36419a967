"""What the steps of a run share: a way to ask the sites, and what has been learnt so far."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from glucofed.errors import NoUsablePatientError, RunFailedError
from glucofed.features.windows import by_scored_horizon
from glucofed.metrics import Choice, CurvePoint
from glucofed.models.base import Forecaster
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.models.storage import save_model
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.requests.base import AggregateRequest, Request
from glucofed.utils.arrays import Arrays, all_finite
from glucofed.utils.progress import RoundEnd, report_progress, report_round
from glucofed_server.config import RunConfig
from glucofed_server.exchange.federation import EVERYONE, Federation, Sample
from glucofed_server.exchange.journal import Journal
from glucofed_server.exchange.replies import Aggregator, ExchangeResult
from glucofed_server.training.mechanisms import Mechanism, ReceivedSum
from glucofed_server.training.start import Start

Kind = TypeVar("Kind", bound=Request)
Model = TypeVar("Model", bound=Forecaster)


@dataclass(frozen=True)
class Run:
    id: str
    config: RunConfig
    start: Start
    mechanism: Mechanism
    federation: Federation
    journal: Journal
    folder: Path
    # Who answered each exchange.
    results: list[ExchangeResult] = field(default_factory=list)
    # These three are by the model's name.
    choices: dict[str, Choice] = field(default_factory=dict)
    curves: dict[str, list[CurvePoint]] = field(default_factory=dict)
    fell_back: dict[str, int | None] = field(default_factory=dict)

    @property
    def answered(self) -> set[str]:
        return {site for result in self.results for site in result.answered}

    def request(self, kind: type[Kind], model: Forecaster, **fields: Any) -> Kind:
        return kind(run=self.id, model=ModelSpec.of(model), seed=self.config.seed, **fields)

    def ask(
        self,
        request: AggregateRequest,
        model: Forecaster,
        attached: Arrays | None = None,
        sample: Sample = EVERYONE,
        aggregate: Aggregator = add_up,
        times: int = 1,
    ) -> ReceivedSum:
        """A step that is taken several `times` shares its part of the privacy budget among them."""
        noise = self.mechanism.spend(model, request.step, times)
        request, aggregate = request.model_copy(update={"noise": noise}), add_up if noise else aggregate
        arrays = model_arrays(model) | (attached or {})
        result = self.journal.load_or_run(
            request.title, lambda: self.federation.exchange(request, model, sample, aggregate, arrays)
        )
        self.results.append(replace(result, total=replace(result.total, arrays={})))
        return self.mechanism.read(request, model, result)

    def ask_all(self, stage: str, request: AggregateRequest, model: Forecaster) -> ReceivedSum:
        report_progress(stage, 0)
        received = self.ask(request, model)
        if not received.sites:
            raise NoUsablePatientError({})
        report_progress(stage, 1)
        return received

    def checkpoint(self, model: Model, learnt_from: Sum | None = None) -> Model:
        if not all_finite(model_arrays(model)):
            raise RunFailedError(f"The {model.name} model has diverged. Lower the learning rates.")
        if learnt_from and learnt_from.synthetic_patients:
            model = replace(model, synthetic=True)
        save_model(model, self.folder / "checkpoints" / model.name, overwrite=True)
        return model

    def extend_curve(self, model: Forecaster, rounds_done: int, total: Sum) -> float | None:
        """Returns the new point's error at 60 minutes. A round with noise gives none."""
        if "probe_rmse" not in total.arrays:
            report_round(RoundEnd(model.name, rounds_done + 1, {}))
            return None
        rmse = by_scored_horizon(total.arrays["probe_rmse"] / total.patients)
        self.curves.setdefault(model.name, []).append(CurvePoint(round=rounds_done, patients=total.patients, rmse=rmse))
        if rounds_done:
            report_round(RoundEnd(model.name, rounds_done, rmse))
        return rmse[60]
