"""`glucofed study floris`: the tables and the feature ablation of Floriš 2022."""

from typing import Any

import numpy as np
from pydantic import Field

from glucofed.records.timeline import Timeline
from glucofed.reports.findings import ResultTable
from glucofed.utils.arrays import Floats
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies import published_figures
from glucofed_simulations.studies.core import tables
from glucofed_simulations.studies.core.comparison import ListingStudy, best_by_validation
from glucofed_simulations.studies.core.results import PERSISTENCE, Contender, Results
from glucofed_simulations.studies.core.runner import Runner
from glucofed_simulations.studies.core.search import METHOD, Search, best_of, trials_table
from glucofed_simulations.studies.core.space import Space, checked_space, with_values
from glucofed_simulations.studies.core.suite import ComparedModel, ModelSuite
from glucofed_simulations.studies.core.tables import Claim, lower_error

HORIZONS_MIN = (30, 60, 120)
TEST_START = 0.9
REFERENCE = {"widths.long_dose": 0, "widths.hour": 0}
# The model that each ablation changes, and how.
ABLATIONS: dict[str, tuple[str, dict[str, int]]] = {
    "reference": ("floris_ffnn", REFERENCE),
    "glycaemic load for carbs": ("floris_ffnn", REFERENCE | {"widths.carbs": 0, "widths.glycaemic_load": 8}),
    "with the last long dose": ("floris_ffnn", REFERENCE | {"widths.long_dose": 1}),
    "with the hour": ("floris_ffnn", REFERENCE | {"widths.hour": 1}),
    "with daily insulin": ("floris_ffnn", REFERENCE | {"widths.daily_insulin": 1}),
    "with calories": ("floris_ffnn", REFERENCE | {"widths.calories": 8}),
    "insulin on board": ("floris_lstm", {}),
    "raw boluses": ("floris_lstm", {"widths.on_board": 0, "widths.bolus": 20}),
}


class FlorisStudy(ListingStudy):
    trials: int = Field(ge=0, le=10_000)
    spaces: dict[str, dict[str, Any]]

    def check(self, config: SimulationConfig) -> None:
        super().check(config)
        self._spaces(config)

    def part_of(self, timeline: Timeline) -> Timeline:
        return _thesis_period(timeline) or timeline

    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        same = len(timelines) == 1 and all(map(_thesis_period, timelines.values()))
        every = self.view.model_copy(update={"test_start": TEST_START})
        quiet = every.model_copy(update={"quiet": True})
        search, run_configs, trials = (
            Search(runner, quiet, HORIZONS_MIN, self.federated),
            {name: config.run_config_for(name) for name in self.models},
            [],
        )
        for name, space in self._spaces(config).items():
            trials += (own := search.run(run_configs[name], space, self.trials))
            run_configs[name] = run_configs[name].model_copy(
                update={"model": with_values(run_configs[name].model, best_of(own).values)}
            )
        compared_models = [
            ComparedModel(run_config, self.federated, with_global=False) for run_config in run_configs.values()
        ]
        ablations = [
            ComparedModel(
                run_configs[name].model_copy(update={"model": with_values(run_configs[name].model, values)}),
                self.federated,
                title,
                with_global=False,
            )
            for title, (name, values) in ABLATIONS.items()
            if name in run_configs
        ]
        results = self.with_baselines(
            config, ModelSuite(runner, quiet), HORIZONS_MIN, [*compared_models, *ablations], "quiet windows' "
        )
        on_all = self.with_baselines(config, ModelSuite(runner, every), HORIZONS_MIN, compared_models, "all windows' ")

        data = "the same data as the thesis" if same else "different data from the thesis's one patient"
        rows = {
            PERSISTENCE if name == "persistence" else Contender(name, self.own_variant): each
            for name, each in published_figures.FLORIS.items()
        }

        def beside(name: str, title: str, measure: str, place: slice) -> ResultTable:
            columns = [(measure, horizon) for horizon in HORIZONS_MIN]
            theirs = {entry: figures[place] for entry, figures in rows.items()}
            return tables.published_comparison(results, name, f"{title} on quiet windows: on {data}", columns, theirs)

        shown = [
            beside("published", "RMSE in mg/dL", "rmse", slice(3)),
            beside("published-clarke", "Clarke zone A", "clarke_a_percent", slice(3, None)),
            tables.rmse_table(on_all, "RMSE in mg/dL when trained and scored on all windows", "rmse-all-windows"),
            _glucose_table(np.concatenate([each.glucose.value for each in timelines.values()]), data),
            self._ablation_table(results),
            trials_table(trials),
        ]
        method = (
            f"{self.training(config)} Records are split at 70% and 90%, as in the thesis. A quiet window has no meal, "
            "dose or exercise between its origin and its target. The thesis trains and scores only on quiet windows, "
            "although nobody can know at the origin whether a window will be quiet. This study uses real readings in "
            "place of the thesis's 15-minute means, and fills no gaps."
        )
        rankings = [
            tables.ranking_records(results, [entry for entry in results.entries if not entry.condition], [30, 60])
        ]
        return self.findings(
            results,
            self._headline(results, on_all, same),
            [method, *[METHOD] * bool(trials)],
            shown,
            self._claims(results),
            rankings,
            [on_all],
        )

    def _spaces(self, config: SimulationConfig) -> dict[str, Space]:
        names = [name for name in self.models if name in self.spaces and self.trials]
        return {
            name: checked_space(config.run_config_for(name).model, self.spaces[name], f"study.spaces.{name}.")
            for name in names
        }

    def _headline(self, results: Results, on_all: Results, same: bool) -> str:
        entries = [Contender(name, self.own_variant) for name in self.models]
        chosen = [(best, horizon) for horizon in (30, 60) if (best := best_by_validation(results, entries, horizon))]
        if not chosen:
            return "Only the baselines finished."
        quiet, every = (" and ".join(f"{each.mean(*best):.2f}" for best in chosen) for each in (results, on_all))
        theirs = " and ".join(map(str, published_figures.FLORIS["floris_lstm"][:2]))
        return (
            "On quiet windows, the best model by validation "
            f"({' and '.join(dict.fromkeys(best.model for best, _ in chosen))}) had an RMSE of {quiet} mg/dL at 30 "
            f"and 60 minutes, against the thesis's {theirs} on {'the same' if same else 'different'} data. On all "
            f"windows it had {every}."
        )

    def _ablated(self, title: str) -> Contender:
        return Contender(ABLATIONS[title][0], self.own_variant, title)

    def _ablation_table(self, results: Results) -> ResultTable:
        columns = [(measure, horizon) for measure in ("validation_rmse", "rmse") for horizon in HORIZONS_MIN]
        rows = [
            [
                f"{entry.model}, {entry.condition}",
                *(f"{results.mean(entry, horizon, measure):.2f}" for measure, horizon in columns),
            ]
            for entry in filter(results.has, map(self._ablated, ABLATIONS))
        ]
        header = [
            "Inputs",
            *(f"{'Test' if measure == 'rmse' else 'Validation'}, {horizon} min" for measure, horizon in columns),
        ]
        caption = (
            "Feature ablation on quiet windows: RMSE in mg/dL. The reference has glucose, carbs and insulin on board"
        )
        return ResultTable("ablation", caption, header, rows)

    def _claims(self, results: Results) -> list[Claim]:
        ffnn, lstm, svr = (Contender(f"floris_{kind}", self.own_variant) for kind in ("ffnn", "lstm", "svr"))

        def helps(claim: str, title: str, reference: str = "reference") -> Claim:
            return lower_error(results, claim, [self._ablated(title)], [self._ablated(reference)], 60)

        def does_not_help(claim: str, title: str) -> Claim:
            """It holds if the interval rules out a gain as large as those that the thesis reports."""
            low = results.difference([self._ablated(title)], [self._ablated("reference")], 60)[1]
            ruled_out = low > -published_figures.FLORIS_LEAST_GAIN * results.mean(self._ablated("reference"), 60)
            gain = helps(claim, title)
            return gain.model_copy(update={"held": True if ruled_out else False if gain.held else None})

        return [
            lower_error(results, "The models beat persistence", [ffnn, lstm, svr], [PERSISTENCE], 60),
            *(lower_error(results, "The LSTM beats the other two", [lstm], [ffnn, svr], each) for each in (30, 60)),
            lower_error(results, "The feed-forward network beats the other two", [ffnn], [lstm, svr], 120),
            helps("Insulin on board beats raw boluses", "insulin on board", "raw boluses"),
            helps("The last long dose helps", "with the last long dose"),
            helps("The hour helps", "with the hour"),
            does_not_help("Glycaemic load gains under 1% over carbs", "glycaemic load for carbs"),
            does_not_help("Daily insulin gains under 1%", "with daily insulin"),
            does_not_help("Calories gain under 1%", "with calories"),
        ]


def _thesis_period(timeline: Timeline) -> Timeline | None:
    """The period that the thesis uses, or None if this is not the thesis's patient."""
    start_s, end_s = map(timeline.to_seconds, published_figures.FLORIS_PERIOD)
    inside = (timeline.glucose.time_s >= start_s) & (timeline.glucose.time_s < end_s)
    if published_figures.fingerprint(timeline.glucose.value[inside]) != published_figures.FLORIS_PATIENT:
        return None
    return timeline.since(int(timeline.glucose.time_s[inside][0])).until(end_s - 1)


def _glucose_table(glucose: Floats, data: str) -> ResultTable:
    ours = (
        len(glucose),
        glucose.mean(),
        glucose.std(ddof=1),
        glucose.min(),
        glucose.max(),
        *np.percentile(glucose, [25, 50, 75]),
    )
    rows = [
        [name, *(f"{each:.{0 if name == 'Count' else 2}f}" for each in (here, theirs))]
        for (name, theirs), here in zip(published_figures.FLORIS_GLUCOSE.items(), ours, strict=True)
    ]
    return ResultTable(
        "table-3-1", f"Glucose in mg/dL, as in the thesis's table 3.1: on {data}", ["Statistic", "Here", "Paper"], rows
    )


STUDY = FlorisStudy
