"""`glucofed study strategies`: one network, federated by each of several strategies."""

from dataclasses import replace
from itertools import product
from typing import Any

from pydantic import Field

from glucofed.errors import GlucofedError
from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.base import UpdateForecaster
from glucofed.records.timeline import Timeline
from glucofed.reports.findings import ResultTable
from glucofed.reports.verdict import figure_or_dash
from glucofed.utils.arrays import unnest
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies.core import tables
from glucofed_simulations.studies.core.comparison import ComparingStudy, lowest_error
from glucofed_simulations.studies.core.results import Contender, Results
from glucofed_simulations.studies.core.runner import Job, Runner
from glucofed_simulations.studies.core.suite import ComparedModel, ModelSuite
from glucofed_simulations.studies.core.tasks import Learn, given_models

UNTUNED = "not fine-tuned"


class StrategiesStudy(ComparingStudy):
    min_patients = 2

    # Their settings are under `strategies.NAME`. The others are compared with the first.
    strategies: tuple[str, ...] = Field(min_length=1, max_length=32)

    def check(self, config: SimulationConfig) -> None:
        super().check(config)
        if not isinstance(model := config.run.model.untrained(seed=0), UpdateForecaster) or model.members:
            raise GlucofedError(f"Strategies act on one neural network, and {model.name} is none. Try model=mlp.")

    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        suite, model = ModelSuite(runner, self.view), config.run.model.name
        compared = [
            ComparedModel(config.run_config_with(name), federated=True, condition=name)
            for name in dict.fromkeys(self.strategies)
        ]
        results = self.with_baselines(config, suite, SCORED_HORIZONS_MIN, compared)
        self._score_untuned(suite, compared, results)
        first, *others = (Contender(model, "personal", each.condition) for each in compared)
        claims = [
            tables.lower_error(
                results,
                f"After fine-tuning, {each.condition} beats {first.condition}",
                [each],
                [first],
                HEADLINE_HORIZON_MIN,
            )
            for each in others
        ]
        method = (
            f"Each strategy federated {model} for {config.run.rounds} rounds, from the same weights and with the same "
            "batches. A strategy's own personal model is the one that it trains in the rounds, which only some do. "
            "Fine-tuning starts from that model if it beats the global one on the patient's validation data."
        )
        shown = [
            _summary(results, model, compared),
            replace(tables.rmse_table(results, "RMSE in mg/dL"), shown="folded"),
        ]
        return self.findings(results, lowest_error(results), [method], shown, claims)

    def _score_untuned(self, suite: ModelSuite, compared: list[ComparedModel], results: Results) -> None:
        jobs = {}
        for each, seed, patient in product(compared, results.seeds, results.patients):
            if model := suite.strategy_model(each, patient, seed):
                task = Learn(
                    model=each.run_config.model,
                    patient=patient,
                    view=self.view,
                    seed=seed,
                    makes=None,
                    scored=("personal",),
                    horizons_min=results.horizons_min,
                )
                entry = Contender(model.name, "personal", f"{each.condition}, {UNTUNED}")
                jobs[entry, patient, seed] = Job(f"scoring {entry}, patient {patient}", task, given_models(model))
        for (entry, patient, seed), arrays in suite.runner.run("Scoring the strategies' own models", jobs).items():
            results.add(entry, patient, seed, unnest(arrays, "personal"))


def _summary(results: Results, model: str, compared: list[ComparedModel]) -> ResultTable:
    def cells(name: str) -> list[str]:
        forms = (("global", name), ("personal", f"{name}, {UNTUNED}"), ("personal", name))
        errors = (results.mean(Contender(model, *form), HEADLINE_HORIZON_MIN) for form in forms)
        return [name, *(figure_or_dash("{:.2f}", error) for error in errors)]

    return ResultTable(
        "strategies",
        f"RMSE of {model} at {HEADLINE_HORIZON_MIN} minutes, in mg/dL",
        ["Strategy", "Global", "Its own personal model", "Fine-tuned"],
        [cells(each.condition) for each in compared],
    )


STUDY = StrategiesStudy
