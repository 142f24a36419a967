"""A run: train the global model, personalise, calibrate, evaluate. An ensemble's members go through it first."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from glucofed.arrays import unnest
from glucofed.errors import NoUsablePatientError
from glucofed.evaluation.metrics import CurvePoint, Metrics
from glucofed.evaluation.scores import mean_scores
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.calibration import calibrated
from glucofed.models.forecaster import Forecaster, StatisticsForecaster, UpdateForecaster
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.models.storage import save_model
from glucofed.progress import report_progress
from glucofed.protocol.requests import Evaluate, Personalize, Request, Statistics, Train
from glucofed.protocol.sums import Sum
from glucofed.seeds import derive_seed
from glucofed_server.federation import Federation
from glucofed_server.plan import Plan
from glucofed_server.strategies import ServerOptimiser


@dataclass
class Run:
    plan: Plan
    federation: Federation
    folder: Path
    _curves: dict[str, list[CurvePoint]] = field(default_factory=dict)
    _fell_back: dict[str, int] = field(default_factory=dict)

    def execute(self) -> None:
        """Write model/, checkpoints/ and metrics.json in the folder."""
        plan = self.plan
        model = self._build(plan.model.untrained(plan.seed))
        save_model(model, self.folder / "model")
        baselines = (ModelSpec(name="persistence"), plan.baseline)
        total = self._ask_all("Evaluating", Evaluate(model=plan.model, seed=plan.seed, baselines=baselines), model)
        Metrics(
            model=model.name,
            synthetic=model.synthetic,
            patients=total.patients,
            scores=mean_scores(total.arrays, total.patients),
            privacy=plan.privacy,
            learning_curves=self._curves,
            fell_back_to_global=self._fell_back,
        ).write(self.folder)

    def _build(self, model: Forecaster) -> Forecaster:
        model = replace(model, members=tuple(map(self._build, model.members)))
        if isinstance(model, UpdateForecaster):
            model = self._train(model)
        elif isinstance(model, StatisticsForecaster):
            request = Statistics(model=ModelSpec.of(model), seed=self.plan.seed)
            total = self._ask_all(f"Fitting {model.name}", request, model)
            model = self._checkpoint(model.solve(total.arrays), total)
        return self._personalize(model)

    def _train(self, model: UpdateForecaster) -> Forecaster:
        plan, stage = self.plan, f"Training {model.name}"
        optimiser = ServerOptimiser(plan.strategy, self.federation.grid)
        curve = self._curves[model.name] = []
        report_progress(stage, 0, plan.rounds)
        current: Forecaster = model
        for number in range(plan.rounds):
            request = Train(
                model=ModelSpec.of(model),
                seed=plan.seed,
                round=number,
                rounds=plan.rounds,
                proximal_mu=optimiser.proximal_mu,
            )
            nodes = self.federation.sample(plan.strategy.fraction_train, derive_seed(plan.seed, "sample", number))
            total, detail = self.federation.exchange(request, model_arrays(current), nodes), ""
            # A sample may hold only patients who were left out.
            if total.patients:
                change = {name: sums / total.patients for name, sums in unnest(total.arrays, "change").items()}
                current = self._checkpoint(current.with_parameters(optimiser.step(current.parameters, change)), total)
                curve.append(_curve_point(number, total))
                detail = f"RMSE at 60 min {curve[-1].rmse[60]:.1f}"
            report_progress(stage, number + 1, plan.rounds, detail)
        return current

    def _personalize(self, model: Forecaster) -> Forecaster:
        request = Personalize(model=ModelSpec.of(model), seed=self.plan.seed)
        total = self._ask_all(f"Personalising {model.name}", request, model)
        self._fell_back[model.name] = round(float(total.arrays["fell_back"]))
        if model.name in self._curves:
            self._curves[model.name].append(_curve_point(self.plan.rounds, total))
        return self._checkpoint(calibrated(model, total.arrays["error_histogram"]), total)

    def _ask_all(self, stage: str, request: Request, model: Forecaster) -> Sum:
        report_progress(stage, 0)
        total = self.federation.exchange(request, model_arrays(model), self.federation.nodes())
        if not total.patients:
            raise NoUsablePatientError({})
        report_progress(stage, 1)
        return total

    def _checkpoint(self, model: Forecaster, learnt_from: Sum) -> Forecaster:
        model = replace(model, synthetic=model.synthetic or learnt_from.synthetic_patients > 0)
        save_model(model, self.folder / "checkpoints" / model.name, overwrite=True)
        return model


def _curve_point(rounds_done: int, total: Sum) -> CurvePoint:
    rmse = dict(zip(SCORED_HORIZONS_MIN, (total.arrays["probe_rmse"] / total.patients).tolist(), strict=True))
    return CurvePoint(round=rounds_done, patients=total.patients, rmse=rmse)
