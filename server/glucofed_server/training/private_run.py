"""A run under differential privacy: how its budget is shared out, and how its noised sums are read."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from glucofed.errors import GlucofedError, NoUsablePatientError
from glucofed.evaluation.metrics import Choice
from glucofed.evaluation.noised import (
    clip_widening,
    fewest_patients,
    noised_gain,
    noised_scores,
    rmse_table,
    usual_rmse,
)
from glucofed.evaluation.scores import scored_models
from glucofed.evaluation.validation import LOSSES
from glucofed.models.base import Forecaster, LinearHead, StatisticsForecaster, UpdateForecaster
from glucofed.models.bound import Bound, Estimate
from glucofed.models.calibration import with_scored_tails
from glucofed.models.provenance import Privacy
from glucofed.models.storage import load_model
from glucofed.privacy.accounting import epsilon_of, multiplier_for
from glucofed.privacy.noise import noise_share
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.plausibility import NOISE_MARGIN, noised_impossibility
from glucofed.protocol.requests import AggregateRequest, Compare, Count, Gradient, Noise, Personalize, Statistics, Train
from glucofed.protocol.shapes import NOISE_SHARE, around, bounds
from glucofed.protocol.wire import Attachments
from glucofed.utils.arrays import Arrays
from glucofed.utils.progress import LOGGER, report_progress
from glucofed_server.exchange.federation import Sample
from glucofed_server.exchange.masked import faulty_total
from glucofed_server.exchange.replies import Aggregator, ExchangeResult
from glucofed_server.training.head_step import HeadPlan, stepped
from glucofed_server.training.run import Run

# Each step's share of the privacy budget, relative to all the steps on one head.
BUDGET_WEIGHTS = {
    "train": 2.0,
    "gradient": 1.0,
    "statistics": 1.0,
    "stacking": 0.15,
    "evaluate": 0.55,
    "compare": 0.07,
    "personalize": 0.02,
    "count": 0.1,
}
# A run that was interrupted under version 0.2.0 or before has journalled no weights, and must keep to these.
EARLIER_WEIGHTS = BUDGET_WEIGHTS | {
    "train": 1.0,
    "statistics": 0.5,
    "stacking": 0.1,
    "evaluate": 0.12,
    "compare": 0.05,
    "count": 0.03,
}
# The clip norm is about half the length of a patient's first update, or less if the noise would swamp the weights.
MAX_CLIP_NORM = 2.0
TOLERATED_NOISE = 0.03
# A figure counts as known where it lies this many standard deviations of its noise from zero.
SURE_SDS = 2
# The most patients that a site is believed to bring if it missed the count.
UNCOUNTED_PATIENTS = 10_000


@dataclass
class PrivateRun(Run):
    _spent: list[float] = field(default_factory=list)
    _patients_per_site: float = 1.0
    _counted: tuple[str, ...] = ()
    _count_sd: float = 0.0
    _step_weights: dict[str, float] = field(default_factory=dict)

    def _begin(self) -> Forecaster:
        self._step_weights = EARLIER_WEIGHTS
        if self.journal.has("budget") or not self.journal.has("start"):
            weights = Sum({step: np.array(weight) for step, weight in BUDGET_WEIGHTS.items()})
            stored = self.journal.load_or_run("budget", lambda: ExchangeResult(weights, (), {})).total.arrays
            self._step_weights = {step: float(weight) for step, weight in stored.items()}
        model = super()._begin()
        result = self._ask_all("Counting patients", Count(**self._request_fields(model)), model)
        self._counted, self._count_sd = result.answered, self._noise_sd(model, "count", result)
        self._patients_per_site = max(float(result.total.arrays["patients"]) / len(self._counted), 1.0)
        return replace(model, synthetic=model.synthetic or result.total.synthetic_patients > 0)

    def _train(self, model: UpdateForecaster) -> Forecaster:
        return self._step_head(model) if model.name in self._whitenings else super()._train(model)

    def _step_head(self, model: Forecaster) -> Forecaster:
        if self._step_weights is EARLIER_WEIGHTS:
            return self._with_earlier_head(model)
        stage, plan, whitening = (
            f"Fitting the head of {model.name}",
            self._head_plan(model),
            self._whitenings[model.name],
        )
        has_moved = False
        for number in range(plan.steps):
            report_progress(stage, number, plan.steps)
            assert isinstance(model, LinearHead)
            request = Gradient(**self._request_fields(model), number=number, directions=plan.directions)
            arrays = Attachments(whitening=whitening[:, : plan.directions].copy()).arrays_with(model)
            result = self._exchange(request, model, Sample(), add_up, arrays)
            if not result.answered:
                raise NoUsablePatientError({})
            sd, patients = self._noise_sd(model, request.step, result), self._patients(len(result.answered))
            moved = stepped(model, whitening, result.total.arrays["gradient"], sd, patients, self._count_sd)
            has_moved, model = has_moved or moved is not model, self._checkpoint(moved, result.total)
        self._choices[model.name] = Choice(rounds_trained=0, chosen_round=0, share=1, has_global_head=has_moved)
        report_progress(stage, plan.steps, plan.steps)
        return model

    def _with_earlier_head(self, model: Forecaster) -> Forecaster:
        """The journalled steps are of another kind, and cannot be replayed. The head's budget counts as spent."""
        LOGGER.warning("An earlier version began this run, so the head of %s keeps what it has learnt.", model.name)
        self._spent.append(self._whole_multiplier(model.name, "gradient"))
        checkpoint = self.folder / "checkpoints" / model.name
        return model.with_parameters(load_model(checkpoint).parameters) if checkpoint.exists() else model

    def _head_plan(self, model: Forecaster) -> HeadPlan:
        """It follows from the noised count alone, so it costs no privacy, and a resumed run makes the same one."""
        return HeadPlan.of(
            self._patients(len(self._counted)),
            self._expected_sd(model, "gradient"),
            self.config.head_steps or 1,
            self._whitenings[model.name].shape[1],
        )

    def _solve(self, model: StatisticsForecaster) -> Forecaster:
        if model.name in self._whitenings:
            return self._step_head(model)
        if not model.private_bounds():
            return self._checkpoint(model, Sum())
        request = Statistics(**self._request_fields(model))
        result = self._ask_all(f"Fitting {model.name}", request, model)
        return self._checkpoint(model.solve_private(self._estimates(request, model, result)), result.total)

    def _clip_norm(self, model: Forecaster, number: int) -> float:
        """The default clip norm falls over the rounds, because the learning rate, and so the updates, shrink too."""
        if self.config.given_clip_norm is not None:
            return self.config.given_clip_norm
        noise_per_clip = (
            self._multiplier(model, "train") * math.sqrt(self.config.rounds) / self._patients(len(self._counted))
        )
        first = min(MAX_CLIP_NORM, TOLERATED_NOISE / noise_per_clip) * self._rate_share(model)
        return first * (1 - number / self.config.rounds)

    @property
    def _patience_rounds(self) -> None:
        """Validation errors would cost privacy, and the noise would hide their small differences."""

    def _round(self, request: Train, model: Forecaster, sample: Sample, arrays: Arrays) -> ExchangeResult:
        result = self._exchange(request, model, sample, add_up, arrays)
        if not result.answered:
            return replace(result, total=Sum())
        patients = round(self._patients(len(result.answered)))
        sums = {name: each.mean * patients for name, each in self._estimates(request, model, result).items()}
        return replace(result, total=Sum(sums, patients, result.total.synthetic_patients))

    def _personalize(self, model: Forecaster) -> Forecaster:
        request = Personalize(**self._request_fields(model))
        result = self._ask_all(f"Personalising {model.name}", request, model)
        self._fell_back[model.name] = None
        tails = self._estimates(request, model, result)["error_tails"].shrunk()
        return self._checkpoint(with_scored_tails(model, tails), result.total)

    def _evaluate(self, model: Forecaster) -> dict[str, Any]:
        widening = clip_widening(self._patients(len(self._counted)), self._expected_sd(model, "evaluate"))
        request = self._evaluation(model).model_copy(update={"widening": widening})
        result, scored = self._ask_all("Evaluating", request, model), scored_models(model, request.extras.staying_out)
        self._patients_per_site = max(
            self._patients_per_site, fewest_patients(result.total.arrays) / len(result.answered)
        )
        patients, gain = self._patients(len(result.answered)), None
        if "rmse" in result.total.arrays:
            # Version 0.2.0 or before has journalled the plain scores.
            plain = self._estimate("rmse", around(usual_rmse(scored)), request, model, result)
            table = plain.mean, np.asarray(plain.noise_sd)
        else:
            estimates = self._estimates(request, model, result)
            count_sd = self._count_sd * len(result.answered) / len(self._counted)
            if "gain_terms" in estimates:
                gain = noised_gain(estimates["gain_terms"], widening, patients, count_sd)
            table = rmse_table(estimates, scored, gain, count_sd / patients)
        return {
            "patients": round(patients),
            "scores": noised_scores(*table, scored),
            "gain_over_staying_out": [gain] if gain else [],
        }

    def _compare(self, request: Compare, model: Forecaster, arrays: Arrays) -> float | None:
        if request.previous_run != self._start.latest_run:
            raise GlucofedError(
                "The latest model has changed since this run began, and its budget has no room for that."
            )
        if not (result := self._exchange(request, model, Sample(), add_up, arrays)).answered:
            return None
        return known_loss(self._estimates(request, model, result)[LOSSES])

    def _privacy(self) -> Privacy:
        """Epsilon is rounded up, so that the stated guarantee still holds."""
        epsilon, delta = self._budget
        spent = math.ceil(1e4 * epsilon_of(self._spent, delta)) / 1e4
        return Privacy(mode="dp", epsilon=min(max(spent, 1e-3), epsilon), delta=delta)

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
        result = super()._exchange(request.model_copy(update={"noise": noise}), model, sample, aggregate, arrays)
        if result.answered:
            uncounted = len({*result.answered} - {*self._counted})
            most = self._patients(len(self._counted)) + NOISE_MARGIN * self._count_sd + UNCOUNTED_PATIENTS * uncounted
            stated = result.total.arrays | {NOISE_SHARE: np.array(_noise_share(result))}
            if cause := noised_impossibility(stated, noise.multiplier, len(result.answered), most):
                raise faulty_total(request, result.answered, cause)
        return result

    def _estimates(self, request: AggregateRequest, model: Forecaster, result: ExchangeResult) -> dict[str, Estimate]:
        limits = bounds(request, model)
        return {name: self._estimate(name, bound, request, model, result) for name, bound in limits.items()}

    def _estimate(
        self, name: str, bound: Bound, request: AggregateRequest, model: Forecaster, result: ExchangeResult
    ) -> Estimate:
        unit, sd = bound.scale / self._patients(len(result.answered)), self._noise_sd(model, request.step, result)
        return Estimate(bound.centre + unit * result.total.arrays[name], unit * sd, bound)

    def _expected_sd(self, model: Forecaster, step: str) -> float:
        """Of a step that is taken once, if the sites share the noise as they did in the count."""
        return (
            self._count_sd
            * self._whole_multiplier(model.name, step)
            / self._whole_multiplier(self.config.model.name, "count")
        )

    def _noise_sd(self, model: Forecaster, step: str, result: ExchangeResult) -> float:
        return self._multiplier(model, step) * math.sqrt(_noise_share(result))

    def _patients(self, sites: int) -> float:
        """The patients are counted once, so a site that is missing is taken to be of the average size."""
        return self._patients_per_site * sites

    def _multiplier(self, model: Forecaster, step: str) -> float:
        times = self._head_plan(model).steps if step == "gradient" else self.config.rounds if step == "train" else 1
        return self._whole_multiplier(model.name, step) * math.sqrt(times)

    def _whole_multiplier(self, name: str, step: str) -> float:
        """Inverse variances add up, so an aggregate with a share s of the budget gets the run's noise / sqrt(s)."""
        return self._run_multiplier / math.sqrt(self._budget_weights[name, step] / sum(self._budget_weights.values()))

    @cached_property
    def _budget_weights(self) -> dict[tuple[str, str], float]:
        top = self.config.model.untrained(seed=0)
        weights: dict[tuple[str, str], float] = {
            (top.name, step): self._step_weights[step] for step in ("count", "evaluate")
        }
        if self._start.latest_run:
            weights[top.name, "compare"] = self._step_weights["compare"]
        for model in top.family():
            weights[model.name, "personalize"] = self._step_weights["personalize"]
            if model.name in self._whitenings:
                weights[model.name, "gradient"] = self._step_weights["gradient"]
            elif isinstance(model, UpdateForecaster):
                weights[model.name, "train"] = self._step_weights["train"]
            elif isinstance(model, StatisticsForecaster) and model.private_bounds():
                weights[model.name, "statistics"] = self._step_weights["stacking" if model.members else "statistics"]
        return weights

    @cached_property
    def _run_multiplier(self) -> float:
        return multiplier_for(*self._budget)

    @property
    def _budget(self) -> tuple[float, float]:
        assert self.config.privacy.epsilon and self.config.privacy.delta
        return self.config.privacy.epsilon, self.config.privacy.delta


def known_loss(loss: Estimate) -> float | None:
    """The true loss lies within the bound. Clipped first, a far draw of large noise cannot pass for a gain."""
    clipped = float(loss.mean[0].clip(-loss.bound.scale, loss.bound.scale))
    return clipped if abs(clipped) > SURE_SDS * loss.noise_sd else None


def _noise_share(result: ExchangeResult) -> float:
    """A total that version 0.1.0 journalled states none. Its sites all shared the noise."""
    sites = len(result.answered)
    return float(result.total.arrays.get(NOISE_SHARE, sites * noise_share(sites - 1)))
