"""`glucofed study compare`: any models, scored on the same readings."""

from typing import Any

from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.records.timeline import Timeline
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies.core import tables
from glucofed_simulations.studies.core.comparison import ListingStudy, lowest_error
from glucofed_simulations.studies.core.runner import Runner
from glucofed_simulations.studies.core.suite import ModelSuite


class CompareStudy(ListingStudy):
    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        results = self.with_baselines(
            config, ModelSuite(runner, self.view), SCORED_HORIZONS_MIN, self.compared_models(config)
        )
        rankings = [tables.ranking_records(results, results.entries, [HEADLINE_HORIZON_MIN])]
        shown = [tables.rmse_table(results, "RMSE in mg/dL")]
        return self.findings(results, lowest_error(results), [self.training(config)], shown, rankings=rankings)


STUDY = CompareStudy
