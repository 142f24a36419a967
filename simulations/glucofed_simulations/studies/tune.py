"""`glucofed study tune`: a search over one model's settings."""

import json
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pydantic import Field

from glucofed.errors import GlucofedError
from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.records.timeline import Timeline
from glucofed.reports.figure import GREY, new_figure
from glucofed.reports.findings import ResultTable
from glucofed.reports.verdict import figure_or_dash
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies.core import tables
from glucofed_simulations.studies.core.comparison import (
    STYLES,
    ComparingStudy,
    ComparisonFindings,
)
from glucofed_simulations.studies.core.results import Contender
from glucofed_simulations.studies.core.runner import Runner
from glucofed_simulations.studies.core.search import METHOD, Search, TriedSettings, best_of, trials_table
from glucofed_simulations.studies.core.space import Space, checked_space, usual_space, with_values
from glucofed_simulations.studies.core.suite import ComparedModel, ModelSuite
from glucofed_simulations.studies.core.tables import lower_error


class TuneFindings(ComparisonFindings):
    # The overrides to give to `glucofed simulate`.
    best: list[str]
    trials: list[TriedSettings]

    def charts(self) -> dict[str, Figure]:
        figure = new_figure(3.2)
        axes = figure.subplots()
        for title, look, is_whole in (
            ("Stopped early", STYLES["pooled"], False),
            ("Whole budget", STYLES["personal"], True),
        ):
            own = [each for each in self.trials[1:] if each.error and (each.budget_share == 1) == is_whole]
            if own:
                axes.scatter(
                    [each.number for each in own], [each.error or 0 for each in own], s=22, label=title, **look
                )
        axes.axhline(self.trials[0].error or np.nan, color=GREY, linestyle="--", linewidth=1, label="As given")
        axes.set(title="Validation RMSE, mg/dL: the geometric mean over horizons", xlabel="Trial")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(axis="y")
        figure.legend(loc="outside lower center", ncols=3)
        return {"The validation error of each trial. A table has the figures.": figure}


class TuneStudy(ComparingStudy):
    findings_type = TuneFindings

    federated: bool
    trials: int = Field(ge=1, le=10_000)
    space: dict[str, Any]

    def check(self, config: SimulationConfig) -> None:
        super().check(config)
        if not self._space(config):
            raise GlucofedError(
                f"{config.run.model.name} has no number to tune. Name its settings as study.space.NAME=[A,B]."
            )

    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        run_config, variant = config.run, "personal" if self.federated else "local"
        trials = Search(runner, self.view, SCORED_HORIZONS_MIN, self.federated).run(
            run_config, self._space(config), self.trials
        )
        best = best_of(trials)
        specs = {"as given": run_config.model, "tuned": with_values(run_config.model, best.values)}
        compared_models = [
            ComparedModel(run_config.model_copy(update={"model": spec}), self.federated, name)
            for name, spec in specs.items()
        ]
        results = self.with_baselines(config, ModelSuite(runner, self.view), SCORED_HORIZONS_MIN, compared_models)
        given, tuned = (Contender(run_config.model.name, variant, name) for name in specs)
        overrides = [f"model.{name}={json.dumps(value, separators=(',', ':'))}" for name, value in best.values.items()]
        before, after = (figure_or_dash("{:.2f}", results.mean(each, HEADLINE_HORIZON_MIN)) for each in (given, tuned))
        headline = (
            f"The best of {self.trials} trials took the test RMSE of {run_config.model.name} at {HEADLINE_HORIZON_MIN} "
            f"minutes from {before} to {after} mg/dL."
            if best.number
            else f"None of {self.trials} trials beat the given settings of {run_config.model.name} on validation data."
        )
        shown = [
            ResultTable(
                "best", "The best settings, to give to glucofed simulate", ["Setting"], [[each] for each in overrides]
            ),
            tables.rmse_table(results, "RMSE in mg/dL on the test part, which the search did not use"),
            trials_table(trials),
        ]
        claims = [lower_error(results, "Tuning lowered the test error", [tuned], [given], HEADLINE_HORIZON_MIN)]
        return self.findings(results, headline, [METHOD], shown, claims) | {"best": overrides, "trials": trials}

    def _space(self, config: SimulationConfig) -> Space:
        return checked_space(config.run.model, self.space, "study.space.") or usual_space(config.run.model)


STUDY = TuneStudy
