"""A run under differential privacy: how its budget is shared out, and how its noised sums are read."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from glucofed.evaluation.metrics import Privacy
from glucofed.evaluation.scores import noised_scores, scored_models
from glucofed.models.base import Forecaster, StatisticsForecaster, UpdateForecaster
from glucofed.models.bound import Estimate
from glucofed.models.calibration import with_scored_tails
from glucofed.privacy.accounting import epsilon_of, multiplier_for
from glucofed.privacy.noise import site_sd
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.requests import AggregateRequest, Count, Noise, Personalize, Statistics, Train
from glucofed.protocol.shapes import bounds
from glucofed.utils.arrays import Arrays
from glucofed_server.exchange.federation import Sample
from glucofed_server.exchange.replies import Aggregator, ExchangeResult
from glucofed_server.training.run import Run

# Each step's share of the privacy budget, relative to all the training rounds of one network.
BUDGET_WEIGHTS = {
    "train": 1.0,
    "statistics": 0.5,
    "stacking": 0.1,
    "evaluate": 0.12,
    "personalize": 0.02,
    "count": 0.03,
}
# The clip norm is about half the length of a patient's first update, or less if the noise would swamp the weights.
MAX_CLIP_NORM = 2.0
TOLERATED_NOISE = 0.03


@dataclass
class PrivateRun(Run):
    _spent: list[float] = field(default_factory=list)
    _patients_per_site: float = 1.0
    _sites: int = 1

    def _begin(self) -> Forecaster:
        model = super()._begin()
        result = self._ask_all("Counting patients", Count(**self._request_fields(model)), model)
        self._sites = len(result.answered)
        self._patients_per_site = max(float(result.total.arrays["patients"]) / self._sites, 1.0)
        return replace(model, synthetic=model.synthetic or result.total.synthetic_patients > 0)

    def _solve(self, model: StatisticsForecaster) -> Forecaster:
        if not model.private_bounds():
            return self._checkpoint(model, Sum())
        request = Statistics(**self._request_fields(model))
        result = self._ask_all(f"Fitting {model.name}", request, model)
        return self._checkpoint(model.solve_private(self._estimates(request, model, result)), result.total)

    def _clip_norm(self, model: Forecaster, number: int) -> float:
        """The default clip norm falls over the rounds, because the learning rate, and so the updates, shrink too."""
        if self.config.clip_norm is not None:
            return self.config.clip_norm
        noise_per_clip = self._multiplier(model, "train") * math.sqrt(self.config.rounds) / self._patients(self._sites)
        first = min(MAX_CLIP_NORM, TOLERATED_NOISE / noise_per_clip) * self._rate_share(model)
        return first * (1 - number / self.config.rounds)

    @property
    def _patience_rounds(self) -> None:
        """Validation errors would cost privacy, and the noise would hide their small differences."""

    def _round(self, request: Train, model: Forecaster, sample: Sample) -> Sum:
        result = self._exchange(request, model, sample, add_up)
        if not result.answered:
            return Sum()
        patients = round(self._patients(len(result.answered)))
        sums = {name: each.mean * patients for name, each in self._estimates(request, model, result).items()}
        return Sum(sums, patients, result.total.synthetic_patients)

    def _personalize(self, model: Forecaster) -> Forecaster:
        request = Personalize(**self._request_fields(model))
        result = self._ask_all(f"Personalising {model.name}", request, model)
        self._fell_back[model.name] = None
        tails = self._estimates(request, model, result)["error_tails"].shrunk()
        return self._checkpoint(with_scored_tails(model, tails), result.total)

    def _evaluate(self, model: Forecaster) -> dict[str, Any]:
        request = self._evaluation(model)
        result = self._ask_all("Evaluating", request, model)
        epsilon, delta = self._budget
        return {
            "patients": round(self._patients(len(result.answered))),
            "scores": noised_scores(
                self._estimates(request, model, result)["rmse"], scored_models(model, request.extras.staying_out)
            ),
            # Epsilon is rounded up, so that the stated guarantee still holds.
            "privacy": Privacy(
                mode="dp", epsilon=min(math.ceil(1e4 * epsilon_of(self._spent, delta)) / 1e4, epsilon), delta=delta
            ),
        }

    def _exchange(
        self,
        request: AggregateRequest,
        model: Forecaster,
        sample: Sample,
        aggregate: Aggregator,
        arrays: Arrays | None = None,
    ) -> ExchangeResult:
        noise = Noise(multiplier=self._multiplier(model, request.step), run_multiplier=self._run_multiplier)
        self._spent.append(noise.multiplier)
        return super()._exchange(request.model_copy(update={"noise": noise}), model, sample, aggregate, arrays)

    def _estimates(self, request: AggregateRequest, model: Forecaster, result: ExchangeResult) -> dict[str, Estimate]:
        sites = len(result.answered)
        patients, sd = self._patients(sites), site_sd(self._multiplier(model, request.step), sites) * math.sqrt(sites)
        return {
            name: Estimate(
                each.centre + each.scale * result.total.arrays[name] / patients, each.scale * sd / patients, each
            )
            for name, each in bounds(request, model).items()
        }

    def _patients(self, sites: int) -> float:
        """The patients are counted once, so a site that is missing is taken to be of the average size."""
        return self._patients_per_site * sites

    def _multiplier(self, model: Forecaster, step: str) -> float:
        """Inverse variances add up, so an aggregate with a share s of the budget gets the run's noise / sqrt(s)."""
        share = self._budget_weights[model.name, step] / sum(self._budget_weights.values())
        return self._run_multiplier / math.sqrt(share / self.config.rounds if step == "train" else share)

    @cached_property
    def _budget_weights(self) -> dict[tuple[str, str], float]:
        top = self.config.model.untrained(seed=0)
        weights: dict[tuple[str, str], float] = {
            (top.name, step): BUDGET_WEIGHTS[step] for step in ("count", "evaluate")
        }
        for model in top.family():
            weights[model.name, "personalize"] = BUDGET_WEIGHTS["personalize"]
            if isinstance(model, UpdateForecaster):
                weights[model.name, "train"] = BUDGET_WEIGHTS["train"]
            elif isinstance(model, StatisticsForecaster) and model.private_bounds():
                weights[model.name, "statistics"] = BUDGET_WEIGHTS["stacking" if model.members else "statistics"]
        return weights

    @cached_property
    def _run_multiplier(self) -> float:
        return multiplier_for(*self._budget)

    @property
    def _budget(self) -> tuple[float, float]:
        assert self.config.privacy.epsilon and self.config.privacy.delta
        return self.config.privacy.epsilon, self.config.privacy.delta
