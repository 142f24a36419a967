"""`glucofed study hybrid`: white box, black boxes and hybrids, and each patient's longest horizon (Amutha et al.)."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, cast

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.hybrid.blending import Errors, SearchSettings, longest_blend
from glucofed.models.hybrid.physiology import PhysiologyForecaster
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.personalization.adapt import adaptation_seed
from glucofed.physiology import fitting
from glucofed.records.timeline import Timeline
from glucofed.reports.findings import ResultTable
from glucofed.reports.verdict import figure_or_dash
from glucofed.utils.arrays import Arrays, unnest
from glucofed.utils.progress import LOGGER
from glucofed.utils.seeds import derive_seed
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies.core import tables
from glucofed_simulations.studies.core.comparison import ListingStudy, lowest_error
from glucofed_simulations.studies.core.results import OWN_ARX, PERSISTENCE, Contender, Results
from glucofed_simulations.studies.core.runner import Job, Runner
from glucofed_simulations.studies.core.suite import ModelSuite
from glucofed_simulations.studies.core.tables import Claim, lower_error
from glucofed_simulations.studies.core.tasks import Task, given_models
from glucofed_simulations.studies.core.worker_context import WorkerContext

WHITE_BOX, HYBRID = PhysiologyForecaster.name, "hybrid_"
Bodies = dict[str, PhysiologyForecaster]


class Blending(Task):
    """Blends a patient's white and black box. Gives the white share, the horizon and three RMSEs, or NaN."""

    boxes: tuple[ModelSpec, ModelSpec]
    patient: str
    search: SearchSettings
    seed: int

    def run(self, worker: WorkerContext, given: Arrays) -> Arrays:
        white, black = (each.with_arrays(unnest(given, f"own/{each.name}")) for each in self.boxes)
        with worker.split(self.patient) as split:
            validation, test = (Errors.of(white, black, each) for each in (split.training_data.validation, split.test))
        if not (blend := longest_blend(validation, self.search, derive_seed(self.seed, "blend", self.patient))):
            return {"blend": np.full(5, np.nan)}
        return {
            "blend": np.array([*blend, validation.rmse(*blend), test.rmse(*blend), test.rmse(0, blend.horizon_min)])
        }


class Fitting(Task):
    """Gives the arrays of a patient's fit, as personalising makes them before validation judges them."""

    model: ModelSpec
    patient: str
    seed: int

    def run(self, worker: WorkerContext, given: Arrays) -> Arrays:
        with worker.split(self.patient) as split:
            model, data = self.model.untrained(self.seed), split.training_data
            return model_arrays(model.adapt(data, adaptation_seed(model, data, self.seed), ()))


class HybridStudy(ListingStudy):
    # The one of `models` that the search blends with the white box.
    black_box: str
    search: SearchSettings

    def check(self, config: SimulationConfig) -> None:
        super().check(config)
        if not {WHITE_BOX, self.black_box} <= {*self.models} or self.black_box == WHITE_BOX:
            raise GlucofedError(
                f"study.models must have {WHITE_BOX}, and a different model named by study.black_box={self.black_box}."
            )

    def reason_to_leave_out(self, timeline: Timeline) -> str | None:
        return None if fitting.has_insulin_log(timeline) else f"{fitting.NO_INSULIN}."

    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        suite, seed = ModelSuite(runner, self.view), config.run.seed
        compared_models = {
            each.run_config.model.name: replace(each, keep=each.run_config.model.name in (WHITE_BOX, self.black_box))
            for each in self.compared_models(config)
        }
        results = self.with_baselines(config, suite, SCORED_HORIZONS_MIN, list(compared_models.values()))
        boxes, jobs, bodies = (compared_models[WHITE_BOX], compared_models[self.black_box]), {}, {}
        for patient in runner.patients:
            white, black = (suite.own_model(each, patient, seed) for each in boxes)
            if isinstance(white, PhysiologyForecaster):
                bodies[patient] = white
            if white and black:
                task = Blending(
                    boxes=(boxes[0].run_config.model, boxes[1].run_config.model),
                    patient=patient,
                    search=self.search,
                    seed=seed,
                )
                jobs[patient] = Job(f"blending, patient {patient}", task, given_models(None, (white, black)))
        blends = {patient: arrays["blend"] for patient, arrays in runner.run("Searching for blends", jobs).items()}
        unused = _unused_fits(bodies, boxes[0].run_config.model, seed, runner)
        for patient, body in (bodies := bodies | unused).items():
            for warning in body.fit_warnings():
                LOGGER.warning("%s: %s", patient, warning)

        method = (
            f"{self.training(config)} The white box is a physiological model with nine states, fitted to each "
            "patient's last days of training data. A hybrid is a network that also takes those states as inputs. A "
            "patient's fitted physiological model never leaves their site.",
            f"The genetic search blends the white box with {self.black_box}. For each patient it finds the longest "
            f"horizon up to which the validation RMSE stays within {self.search.tolerance_mg_dl:g} mg/dL, and then, "
            "among the blends that reach this horizon, it prefers those that are accurate and close to the white box. "
            "Between the sensor's readings, the RMSE is interpolated.",
        )
        shown = [
            tables.rmse_table(results, "RMSE in mg/dL"),
            self._blends_table(blends),
            *_posterior_tables(bodies, unused),
        ]
        ranked = [entry for entry in results.entries if entry.variant != "global"]
        rankings = [tables.ranking_records(results, ranked, [HEADLINE_HORIZON_MIN])]
        return self.findings(results, lowest_error(results), method, shown, self._claims(results), rankings)

    def _claims(self, results: Results) -> list[Claim]:
        def claim(text: str, one: str, other: Contender, horizon_min: int = HEADLINE_HORIZON_MIN) -> Claim:
            return lower_error(results, text, [Contender(one, self.own_variant)], [other], horizon_min)

        plain = [name for name in self.models if HYBRID + name in self.models]
        return [
            claim("The white box beats persistence", WHITE_BOX, PERSISTENCE),
            claim("The white box beats own ARX", WHITE_BOX, OWN_ARX),
            claim(
                f"The black box {self.black_box} beats the white box",
                self.black_box,
                Contender(WHITE_BOX, self.own_variant),
            ),
            *(
                claim(f"Physiological states help {name}", HYBRID + name, Contender(name, self.own_variant), each)
                for name in plain
                for each in (60, 120)
            ),
        ]

    def _blends_table(self, blends: dict[str, Any]) -> ResultTable:
        forms = ("{:.2f}", "{:.0f}", "{:.1f}", "{:.1f}", "{:.1f}")
        rows = [[patient, *map(figure_or_dash, forms, figures)] for patient, figures in blends.items()]
        header = [
            "Patient",
            "Share of the white box",
            "Horizon, min",
            "Validation RMSE",
            "Test RMSE",
            f"Test RMSE of {self.black_box} alone",
        ]
        return ResultTable(
            "horizons",
            f"The longest horizon within {self.search.tolerance_mg_dl:g} mg/dL on validation data",
            header,
            rows,
        )


def _unused_fits(bodies: Bodies, spec: ModelSpec, seed: int, runner: Runner) -> Bodies:
    """Where typical values did better on validation data, the personal model has no chain to report."""
    jobs = {
        patient: Job(f"repeating the fit, patient {patient}", Fitting(model=spec, patient=patient, seed=seed))
        for patient, body in bodies.items()
        if body.posterior is None
    }
    fits = runner.run("Repeating the fits that were not used", jobs)
    return {patient: cast(PhysiologyForecaster, spec.with_arrays(arrays)) for patient, arrays in fits.items()}


def _posterior_tables(bodies: Bodies, unused: Collection[str]) -> list[ResultTable]:
    chains, parameters = [], []
    for patient, body in bodies.items():
        if (fitted := body.posterior) is None:
            continue
        accepted = f"{fitted.acceptance.min():.2f} to {fitted.acceptance.max():.2f}"
        state = "Not converged" if fitted.convergence_warning() else "Converged"
        state += ", but typical values did better on validation data" * (patient in unused)
        chains.append([patient, state, accepted, f"{fitted.r_hat.max():.2f}", f"{fitted.effective_draws.min():.0f}"])
        columns = zip(fitting.PRIORS, fitted.identified, *vars(fitted).values(), strict=True)
        parameters += [
            [patient, name, "Yes" if known else "No", *(f"{each:.3g}" for each in figures)]
            for name, known, *figures in columns
        ]
    titles = ["Patient", "Parameter", "Identified", "Median", "5%", "95%", "Accepted", "R-hat", "Effective draws"]
    return [
        ResultTable(
            "chains",
            "Convergence of each patient's fit",
            ["Patient", "State", "Accepted", "Highest R-hat", "Fewest effective draws"],
            chains,
            text_columns=2,
        ),
        ResultTable("posteriors", "Each patient's parameters", titles, parameters, "folded", 3),
    ]


STUDY = HybridStudy
