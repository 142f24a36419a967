"""`glucofed study tena`: the tables and rankings of Tena et al. 2021."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glucofed.evaluation.ranking import SIGNIFICANCE
from glucofed.records.timeline import Timeline
from glucofed.reports.findings import ResultTable
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies import published_figures
from glucofed_simulations.studies.core import tables
from glucofed_simulations.studies.core.comparison import ListingStudy, lowest_error
from glucofed_simulations.studies.core.results import Contender, Results
from glucofed_simulations.studies.core.runner import Runner
from glucofed_simulations.studies.core.suite import ModelSuite
from glucofed_simulations.studies.core.tables import Claim, lower_error

HORIZONS_MIN = (30, 60, 120)
SMALL, ENSEMBLES = ("mirshekarian", "meijner", "sun"), ("mms", "mmsz")
# The paper calls a model inaccurate whose R² is 0.32, and useful one whose R² is 0.45.
USEFUL_R2 = 0.45


class TenaStudy(ListingStudy):
    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        results = self.with_baselines(config, ModelSuite(runner, self.view), HORIZONS_MIN, self.compared_models(config))
        same = set(timelines) >= published_figures.TENA_PATIENTS
        theirs = results.of_patients(sorted(published_figures.TENA_PATIENTS)) if same else results
        data = "the same data as the paper" if same else "different data from the paper's six OhioT1DM patients"
        figures = {Contender(model, self.own_variant): np.array(each) for model, each in published_figures.TENA.items()}

        def beside(name: str, title: str, columns: list[tuple[str, int]]) -> ResultTable:
            places = [
                (HORIZONS_MIN.index(horizon), published_figures.TENA_MEASURES.index(measure))
                for measure, horizon in columns
            ]
            rows = {entry: [each[place] for place in places] for entry, each in figures.items()}
            return tables.published_comparison(theirs, name, f"{title}: on {data}", columns, rows)

        shown = [
            beside("published", "RMSE in mg/dL beside the paper", [("rmse", each) for each in HORIZONS_MIN]),
            *(
                replace(
                    beside(
                        f"published-{each}",
                        f"The paper's table for {each} minutes",
                        [(name, each) for name in published_figures.TENA_MEASURES],
                    ),
                    shown="folded",
                )
                for each in HORIZONS_MIN
            ),
            replace(tables.rmse_table(results, "RMSE of every model and variant: in mg/dL"), shown="folded"),
        ]
        ranked = [entry for entry in results.entries if entry.variant != "global"]
        rankings = [tables.ranking_records(results, ranked, each) for each in ((30, 60), (30,), (60,))]
        method = (
            f"{self.training(config)} Each network has an output for every 15 minutes, whereas the paper trains a "
            "separate network for each horizon. The ensembles MMS and MMSZ have the same members as in the paper. The "
            "members of top_k are the networks that ranked best on validation data."
        )
        return self.findings(
            results, lowest_error(results), [method], shown, self._claims(results, rankings[0]), rankings
        )

    def _claims(self, results: Results, ranking: list[tables.Row]) -> list[Claim]:
        def entries(names: Sequence[str]) -> list[Contender]:
            return [Contender(name, self.own_variant) for name in names]

        others = [name for name in published_figures.TENA if name not in (*SMALL, *ENSEMBLES)]
        claims = [
            lower_error(
                results, "The ensembles beat Sun's network, the paper's best", entries(ENSEMBLES), entries(["sun"]), 60
            ),
            lower_error(
                results, "The ensembles beat the average network", entries(ENSEMBLES), entries([*SMALL, *others]), 60
            ),
            *(
                lower_error(
                    results, "The three small LSTMs beat the other seven", entries(SMALL), entries(others), each
                )
                for each in (30, 60)
            ),
        ]
        for p_value in (
            float(each["mcs_p"]) for each in ranking if each["model"] == "mms" and each["mcs_p"] is not None
        ):
            evidence = f"p = {p_value:.3f} at 30 and 60 min"
            claims.append(
                Claim(claim="MMS is in the model confidence set", held=p_value > SIGNIFICANCE, evidence=evidence)
            )
        if finished := [entry for entry in entries(list(published_figures.TENA)) if results.has(entry)]:
            best = max(results.mean(entry, 120, "r2") for entry in finished)
            evidence = f"The highest R² is {best:.2f}, and {USEFUL_R2} counts as useful"
            claims.append(
                Claim(claim="No network is accurate at 120 minutes", held=best < USEFUL_R2, evidence=evidence)
            )
        return claims


STUDY = TenaStudy
