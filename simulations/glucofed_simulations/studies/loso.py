"""`glucofed study loso`: each patient or site in turn is forecast by a federation of the others."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, Literal

from glucofed.errors import GlucofedError
from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.base import Forecaster, StatisticsForecaster
from glucofed.records.timeline import Timeline
from glucofed.reports.findings import ResultTable
from glucofed.utils.arrays import unnest
from glucofed_server.config import RunConfig
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.grouped import Groups
from glucofed_simulations.studies.core import tables
from glucofed_simulations.studies.core.comparison import ComparingStudy
from glucofed_simulations.studies.core.results import OWN_ARX, Contender, Results
from glucofed_simulations.studies.core.runner import Job, Runner
from glucofed_simulations.studies.core.suite import ModelSuite, summed
from glucofed_simulations.studies.core.tables import lower_error
from glucofed_simulations.studies.core.tasks import Federate, Learn, Tally, given_models
from glucofed_simulations.studies.core.views import View
from glucofed_simulations.studies.loso_findings import MEASURES, LosoFindings, patient_values, site_results

# A model, a seed, and the patient who is left out.
Fold = tuple[str, int, str]


class LosoStudy(ComparingStudy):
    findings_type = LosoFindings
    min_patients = 2
    has_groups = True

    leave_out: Literal["patient", "site"] | None

    def check(self, config: SimulationConfig) -> None:
        super().check(config)
        if self.leave_out == "site" and config.simulation.sites is None:
            raise GlucofedError(
                "study.leave_out=site needs hospitals. Give sites=site with attributes=FILE, or sites=N."
            )

    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        unit = self.leave_out or ("site" if config.simulation.sites == "site" else "patient")
        folds = runner.sites if unit == "site" else {name: (name,) for name in runner.patients}
        if len(folds) < 2:
            raise GlucofedError("Leaving out a site takes two of them, and there is one. Give study.leave_out=patient.")
        groups = Groups.of(config, timelines, runner.sites)
        results = self.with_baselines(config, ModelSuite(runner, self.view), SCORED_HORIZONS_MIN, topic="baseline ")
        specs = {spec.name: spec for spec in (config.run.baseline, config.run.model)}
        models: dict[Fold, Forecaster] = {}
        for spec in specs.values():
            models |= held_out_models(config.run.model_copy(update={"model": spec}), results.seeds, folds, runner)
        jobs = {
            (name, seed, patient): Job(
                f"fine-tuning {name}, seed {seed}, patient {patient}",
                Learn(
                    model=specs[name],
                    patient=patient,
                    view=self.view,
                    seed=seed,
                    makes="personal",
                    scored=("global", "personal"),
                    horizons_min=SCORED_HORIZONS_MIN,
                ),
                given_models(model),
            )
            for (name, seed, patient), model in models.items()
        }
        for (name, seed, patient), arrays in runner.run("Fine-tuning and scoring", jobs).items():
            for variant in ("global", "personal"):
                results.add(Contender(name, variant), patient, seed, unnest(arrays, variant))

        shared, personal = (Contender(config.run.model.name, variant) for variant in ("global", "personal"))
        claims = [
            lower_error(
                results,
                "Without fine-tuning, a newcomer does better than by their own ARX",
                [shared],
                [OWN_ARX],
                HEADLINE_HORIZON_MIN,
            ),
            lower_error(results, "Fine-tuning helps a newcomer", [personal], [shared], HEADLINE_HORIZON_MIN),
        ]
        method = (
            f"Each {unit} was left out in turn, and the others trained a global model for {config.run.rounds} rounds. "
            f"None of that {unit}'s data was used for its training, scaling or stacking. The personal model is that "
            "global model after fine-tuning on the patient's training part. A linear model is instead solved from the "
            f"cohort's summed statistics, minus those of the {unit}."
        )
        shown = [tables.rmse_table(results, "RMSE in mg/dL for the patients who were left out"), _better_table(results)]
        values = patient_values(results, shared, personal)
        return (
            self.findings(results, _headline(results, shared, personal, unit), [method], shown, claims)
            | (groups.tables(MEASURES, values).fields() if values else {})
            | {"leave_out": unit, "by_site": site_results(folds, values) if unit == "site" else []}
        )


def held_out_models(
    run_config: RunConfig, seeds: Sequence[int], folds: Mapping[str, Sequence[str]], runner: Runner
) -> dict[Fold, Forecaster]:
    """`folds` has the patients who are left out together."""
    spec, patients = run_config.model, runner.patients
    if isinstance(start := spec.untrained(run_config.seed), StatisticsForecaster) and not spec.members:
        tallies = {
            name: Job(
                f"summing {spec.name}, patient {name}",
                Tally(model=spec, patient=name, view=View()),
                given_models(start),
            )
            for name in patients
        }
        own = runner.run(f"Summing {spec.name}", tallies)
        if len(own) < len(patients):
            return {}
        total, models = summed(own.values()), dict[Fold, Forecaster]()
        for absent in folds.values():
            share = summed(own[name] for name in absent)
            solved = start.solve({key: total[key] - share[key] for key in total})
            models |= dict.fromkeys(product([spec.name], seeds, absent), solved)
        return models
    jobs = {
        (seed, fold): Job(
            f"federating {spec.name} without {fold}, seed {seed}",
            Federate(
                run_config=run_config.model_copy(update={"seed": seed}),
                patients=tuple(name for name in patients if name not in folds[fold]),
            ),
        )
        for seed, fold in product(seeds, folds)
    }
    trained = {key: spec.with_arrays(arrays) for key, arrays in runner.run(f"Folds of {spec.name}", jobs).items()}
    return {(spec.name, seed, name): model for (seed, fold), model in trained.items() for name in folds[fold]}


def _better_table(results: Results) -> ResultTable:
    def count(entry: Contender, horizon_min: int) -> str:
        return str((results.by_patient(entry, horizon_min) < results.by_patient(OWN_ARX, horizon_min)).sum())

    rows = [[str(entry), *(count(entry, each) for each in results.horizons_min)] for entry in results.entries[2:]]
    caption = f"Number of patients, out of {len(results.patients)}, for whom the model beat their own ARX"
    return ResultTable(
        "better-than-own-arx", caption, ["Model", *(f"{each} min" for each in results.horizons_min)], rows
    )


def _headline(results: Results, shared: Contender, personal: Contender, unit: str) -> str:
    if not results.has(shared):
        return f"Some folds of {shared.model} failed."
    cold, tuned, alone = (results.mean(each, HEADLINE_HORIZON_MIN) for each in (shared, personal, OWN_ARX))
    who = "whose site" if unit == "site" else "who"
    return (
        f"For a patient {who} had no part in training it, {shared.model} had an RMSE at {HEADLINE_HORIZON_MIN} "
        f"minutes of {cold:.2f} mg/dL, and {tuned:.2f} after fine-tuning, against {alone:.2f} for their own ARX."
    )


STUDY = LosoStudy
