"""`glucofed study saiti`: the tables of Saiti 2024, chapters 5 and 6."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from glucofed.records.timeline import Timeline
from glucofed.reports.findings import ResultTable
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies import published_figures
from glucofed_simulations.studies.core import tables
from glucofed_simulations.studies.core.comparison import (
    ListingStudy,
    lowest_error,
)
from glucofed_simulations.studies.core.results import Contender, Results
from glucofed_simulations.studies.core.runner import Runner
from glucofed_simulations.studies.core.suite import ComparedModel, ModelSuite
from glucofed_simulations.studies.core.tables import Claim, lower_error

HORIZONS_MIN = (30, 45, 60)
CASES = {"impulse": "case I", "compartment": "case II"}
STRATEGIES = {False: "direct", True: "iterated"}
BASES, METAS = ("saiti_arx", "saiti_svr"), ("saiti_linear", "saiti_bagging", "saiti_boosting")


class SaitiStudy(ListingStudy):
    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        compared_models, suite = list(self._variations(config)), ModelSuite(runner, self.view)
        results = self.with_baselines(config, suite, HORIZONS_MIN, compared_models)
        theirs = tuple(
            name
            for name, each in timelines.items()
            if published_figures.fingerprint(each.glucose.value) in published_figures.SAITI_PATIENTS
        )
        same = len(theirs) == len(published_figures.SAITI_PATIENTS)
        caption = (
            "The same data as the thesis: its four D1NAMO patients, but split by time, whereas the thesis leaves out "
            "single windows"
            if same
            else "Different data from the thesis, whose figures are means over four D1NAMO patients"
        )
        columns = [*(("rmse", each) for each in HORIZONS_MIN), ("clarke_a_percent", 60)]
        rows = {
            self._entry(model, case, strategy): figures
            for (model, case, strategy), figures in published_figures.SAITI.items()
        }
        shown = [
            tables.published_comparison(
                results.of_patients(theirs) if same else results, "published", caption, columns, rows
            ),
            replace(tables.rmse_table(results, "RMSE of every form: in mg/dL, for all patients"), shown="folded"),
            self._adapted_table(suite, compared_models, config.run.seed),
        ]
        method = (
            "Each patient fits their own base models. A meta-model learns from the base models' forecasts on the "
            "validation part. It uses one patient's forecasts or, in the central form, sums over all patients. Case I "
            "treats a bolus as a single impulse. Case II passes it through two compartments, whose time constants are "
            "fitted to the patient by a particle swarm. An iterated forecast uses no dose or meal after its origin."
        )
        rankings = [tables.ranking_records(results, results.entries, [60])]
        return self.findings(results, lowest_error(results), [method], shown, self._claims(results), rankings)

    def _variations(self, config: SimulationConfig) -> Iterator[ComparedModel]:
        for (bolus, case), (iterated, strategy), name in product(
            CASES.items(), STRATEGIES.items(), dict.fromkeys(self.models)
        ):
            run_config = config.run_config_for(name)
            forms = ("patient", "central") if self.federated and "form" in run_config.model.settings else ("patient",)
            for form in forms:
                varied = run_config.model_copy(
                    update={"model": run_config.model.changed(bolus=bolus, iterated=iterated, form=form)}
                )
                yield ComparedModel(
                    varied, self.federated, self._entry(name, case, strategy, form).condition, with_global=False
                )

    def _entry(self, model: str, case: str, strategy: str, form: str = "patient") -> Contender:
        return Contender(model, self.own_variant, f"{case}, {strategy}{', central' * (form == 'central')}")

    def _claims(self, results: Results) -> list[Claim]:
        def entries(
            models: Sequence[str],
            cases: Sequence[str] = (*CASES.values(),),
            strategies: Sequence[str] = (*STRATEGIES.values(),),
            form: str = "patient",
        ) -> list[Contender]:
            return [self._entry(*each, form) for each in product(models, cases, strategies)]

        direct, iterated = ["direct"], ["iterated"]
        comparisons = {
            "The compartment model beats the impulse": (entries(BASES, ["case II"]), entries(BASES, ["case I"])),
            "Direct ARX beats direct SVR": (
                entries(BASES[:1], strategies=direct),
                entries(BASES[1:], strategies=direct),
            ),
            "Iterated base models beat direct ones": (
                entries(BASES, strategies=iterated),
                entries(BASES, strategies=direct),
            ),
            "Meta-models beat ARX": (entries(METAS), entries(BASES[:1])),
            "Meta-models beat SVR": (entries(METAS), entries(BASES[1:])),
            "Bagging is the best meta-model": (entries(METAS[1:2]), entries(METAS[::2])),
            "Iterated meta-models beat direct ones": (
                entries(METAS, strategies=iterated),
                entries(METAS, strategies=direct),
            ),
        }
        if self.federated:
            comparisons["Not in the thesis: central meta-models beat the patient's own"] = (
                entries(METAS, form="central"),
                entries(METAS),
            )
        return [lower_error(results, claim, *sides, 60) for claim, sides in comparisons.items()]

    def _adapted_table(self, suite: ModelSuite, compared_models: list[ComparedModel], seed: int) -> ResultTable:
        wanted, rows = self._entry("saiti_arx", "case II", "direct"), []
        for each, patient in product(compared_models, suite.runner.patients):
            if (each.run_config.model.name, each.condition) == (wanted.model, wanted.condition) and (
                own := suite.own_model(each, patient, seed)
            ):
                rows.append(
                    [
                        patient,
                        f"{own.parameters['order']:.0f}",
                        *(f"{minutes:.0f}" for minutes in own.parameters["constants_min"]),
                    ]
                )
        header = ["Patient", "Order", "Transfer, min", "Elimination, min"]
        return ResultTable("adapted", "What was chosen for each patient: direct ARX in case II", header, rows, "folded")


STUDY = SaitiStudy
