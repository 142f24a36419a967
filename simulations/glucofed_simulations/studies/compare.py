"""`glucofed study compare`: any models of the catalogue, on the same points."""

from typing import Any

from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.records.timeline import Timeline
from glucofed.reports.verdict import HEADLINE_HORIZON_MIN
from glucofed_simulations.config import Config
from glucofed_simulations.lab import tables
from glucofed_simulations.lab.comparison import ListingStudy, lowest_error
from glucofed_simulations.lab.lineup import Lineup
from glucofed_simulations.lab.runner import Runner


class CompareStudy(ListingStudy):
    def run(self, config: Config, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        results = self.with_baselines(config, Lineup(runner, self.view), SCORED_HORIZONS_MIN, self.contestants(config))
        rankings = [tables.ranking_records(results, results.entries, [HEADLINE_HORIZON_MIN])]
        shown = [tables.rmse_table(results, "RMSE in mg/dL")]
        return self.findings(results, lowest_error(results), [self.training(config)], shown, rankings=rankings)


STUDY = CompareStudy
