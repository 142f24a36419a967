"""What the studies that compare models have in common: their settings, and the form of their findings."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field, InstanceOf

from glucofed.errors import GlucofedError, RunFailedError
from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN
from glucofed.reports.figure import BLUE, GREEN, MUTED, ORANGE, legend_below, new_figure
from glucofed.reports.findings import Findings, ResultTable
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies.core import tables
from glucofed_simulations.studies.core.base import Study
from glucofed_simulations.studies.core.results import OWN_ARX, PERSISTENCE, Contender, Results
from glucofed_simulations.studies.core.suite import ComparedModel, ModelSuite, baselines
from glucofed_simulations.studies.core.tables import Claim, Row
from glucofed_simulations.studies.core.views import View

STYLES: dict[str, dict[str, Any]] = {
    "local": {"color": ORANGE, "marker": "s"},
    "pooled": {"color": MUTED, "marker": "D"},
    "global": {"color": GREEN, "marker": "^"},
    "personal": {"color": BLUE, "marker": "o"},
}
MAX_OPEN_ROWS = 20
CLAIMS_METHOD = (
    "A claim that one error is lower than another held if the whole 95% interval of the difference is below zero. It "
    "did not hold if the whole interval is above zero, and is undecided otherwise. The intervals are not corrected for "
    "the number of claims tested."
)
RANKING_METHOD = (
    "The chance of ranking first comes from a Plackett-Luce model of each patient's ranking by RMSE. Its interval "
    "comes from resampling the patients (a bootstrap). The model confidence set and the test of superior predictive "
    "ability (SPA) use the squared errors of 6-hour blocks, resampled in sequences that last a day on average."
)


class ComparisonFindings(Findings):
    headline: str
    scores: list[Row]
    ranking: list[Row]
    claims: list[Claim]
    shown: list[InstanceOf[ResultTable]] = Field(exclude=True)
    paragraphs: list[str] = Field(exclude=True)

    def verdict(self) -> str:
        return f"On synthetic data: {self.headline}" if self.synthetic else self.headline

    def tables(self) -> list[ResultTable]:
        return self.shown

    def method(self) -> list[str]:
        return self.paragraphs

    def charts(self) -> dict[str, Figure]:
        """Persistence is left out, because its large error would flatten the differences between the others."""
        first = [each for each in self.scores if each["windows"] == self.scores[0]["windows"]]
        scores = {(tables.entry_of(each), each["horizon_min"]): each for each in first}
        entries = [
            entry for entry in dict.fromkeys(entry for entry, _ in scores) if entry not in (PERSISTENCE, OWN_ARX)
        ]
        rows = list(dict.fromkeys((entry.model, entry.condition) for entry in entries))
        horizons = list(dict.fromkeys(horizon for _, horizon in scores))
        if not rows:
            return {}
        variants = list(dict.fromkeys(entry.variant for entry in entries))
        figure = new_figure(1.5 + len(rows) * (0.14 + 0.08 * len(variants)))
        panels = figure.subplots(1, len(horizons), sharey=True, squeeze=False)[0]
        for axes, horizon in zip(panels, horizons, strict=True):
            axes.axvline(0, color=MUTED, linewidth=1)
            for entry in entries:
                gain, *ends = (
                    np.nan if (each := scores[entry, horizon][f"gain_over_own_arx{end}"]) is None else float(each)
                    for end in ("", "_low", "_high")
                )
                row = rows.index((entry.model, entry.condition)) + 0.28 * (
                    variants.index(entry.variant) - (len(variants) - 1) / 2
                )
                axes.plot(ends, [row, row], color=STYLES[entry.variant]["color"], linewidth=1)
                axes.plot(
                    gain, row, linestyle="", markersize=4, label=entry.variant.capitalize(), **STYLES[entry.variant]
                )
            axes.set(title=f"{horizon} minutes ahead", ylim=(len(rows) - 0.4, -0.6))
            axes.grid(axis="y")
        panels[0].set_yticks(range(len(rows)), [", ".join(filter(None, row)) for row in rows])
        about = "Gain in RMSE over own ARX, mg/dL, with its 95% interval (right is better)"
        legend_below(figure, ncols=4, title=about)
        return {f"{about}. The tables have the figures.": figure}


class ComparingStudy(Study):
    findings_type: ClassVar[type[Findings]] = ComparisonFindings
    libraries = ("arch", "choix", "optuna")

    seeds: int = Field(ge=1, le=100)
    # The size of an even sample of each patient's validation part, or None for all. The test part is never sampled.
    validation_windows: int | None = Field(ge=50)

    def check(self, config: SimulationConfig) -> None:
        if config.run.privacy.mode != "none":
            raise GlucofedError(
                "This study compares models with privacy=none only. For the cost of privacy, see `study privacy`."
            )

    @property
    def view(self) -> View:
        return View(validation_windows=self.validation_windows)

    def with_baselines(
        self,
        config: SimulationConfig,
        suite: ModelSuite,
        horizons_min: tuple[int, ...],
        compared_models: Sequence[ComparedModel] = (),
        topic: str = "",
    ) -> Results:
        seeds = tuple(range(config.run.seed, config.run.seed + self.seeds))
        results = Results(suite.runner.patients, horizons_min, seeds, "quiet" if suite.view.quiet else "all")
        suite.score([*baselines(config.run), *compared_models], results, topic)
        if not results.has(PERSISTENCE, OWN_ARX):
            raise RunFailedError("The baselines failed, so there is nothing to compare with.")
        return results

    def findings(
        self,
        results: Results,
        headline: str,
        method: Sequence[str],
        shown: Sequence[ResultTable],
        claims: Sequence[Claim] = (),
        rankings: Sequence[list[Row]] = (),
        also: Sequence[Results] = (),
    ) -> dict[str, Any]:
        """The fields of a `ComparisonFindings`. `also` has results on other windows, which go only into the files."""
        scores = [record for each in (results, *also) for record in tables.score_records(each)]
        by_patient = [record for each in (results, *also) for record in tables.patient_records(each)]
        rankings = [each for each in rankings if each]
        return {
            "headline": headline,
            "scores": scores,
            "ranking": [record for each in rankings for record in each],
            "claims": claims,
            "shown": [
                *([tables.claims_table(claims)] if claims else []),
                *(table for table in shown if table.rows),
                *(
                    tables.ranking_table(each, shown_open=not number and len(each) <= MAX_OPEN_ROWS)
                    for number, each in enumerate(rankings)
                ),
                *(tables.measures_table(results, each) for each in results.horizons_min),
                tables.records_table("scores", scores),
                tables.records_table("patients", by_patient),
            ],
            "paragraphs": [
                *method,
                self._protocol(results),
                *[CLAIMS_METHOD] * bool(claims),
                *[RANKING_METHOD] * bool(rankings),
            ],
        }

    def _protocol(self, results: Results) -> str:
        sample = (
            f"an even sample of up to {self.validation_windows:,} of each patient's " if self.validation_windows else ""
        )
        return (
            "Each patient's record is split by time into training, validation and test parts. All models are scored on "
            f"the same real readings of the test part. Every choice was made on {sample}validation windows, and none "
            f"on the test part. Figures are means over patients{f' and {self.seeds} seeds' * (self.seeds > 1)}. "
            "Intervals show the variation between patients, or over time if there is only one patient."
        )


class ListingStudy(ComparingStudy):
    """A study of a list of models, whose settings are under `models.NAME`."""

    models: tuple[str, ...] = Field(min_length=1, max_length=64)
    federated: bool

    @property
    def own_variant(self) -> str:
        return "personal" if self.federated else "local"

    def compared_models(self, config: SimulationConfig) -> list[ComparedModel]:
        return [ComparedModel(config.run_config_for(name), self.federated) for name in dict.fromkeys(self.models)]

    def training(self, config: SimulationConfig) -> str:
        if not self.federated:
            return "Each patient trained alone."
        return f"Networks were federated for {config.run.rounds} rounds, and then personalised for each patient."


def best_by_validation(results: Results, entries: Sequence[Contender], horizon_min: int) -> Contender | None:
    finished = [entry for entry in entries if results.has(entry)]
    return min(finished, key=lambda entry: results.mean(entry, horizon_min, "validation_rmse"), default=None)


def lowest_error(results: Results, horizon_min: int = HEADLINE_HORIZON_MIN) -> str:
    """A sentence that names the model with the lowest error."""
    entries = [entry for entry in results.entries if entry not in (PERSISTENCE, OWN_ARX)]
    if not entries:
        return "Only the baselines finished."
    best = min(entries, key=lambda entry: results.mean(entry, horizon_min))
    return (
        f"{best} did best of the study's models at {horizon_min} minutes, with an RMSE of "
        f"{results.mean(best, horizon_min):.2f} mg/dL. Each patient's own ARX had "
        f"{results.mean(OWN_ARX, horizon_min):.2f}, and persistence {results.mean(PERSISTENCE, horizon_min):.2f}."
    )
