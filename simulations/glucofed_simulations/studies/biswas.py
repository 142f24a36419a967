"""`glucofed study biswas`: the tables of Biswas 2024, chapter 3."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from glucofed.records.timeline import Timeline
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies import published_figures
from glucofed_simulations.studies.core import tables
from glucofed_simulations.studies.core.comparison import ListingStudy, lowest_error
from glucofed_simulations.studies.core.results import Contender, Results
from glucofed_simulations.studies.core.runner import Runner
from glucofed_simulations.studies.core.suite import ModelSuite
from glucofed_simulations.studies.core.tables import Claim, lower_error

HORIZONS_MIN = (60, 180)
BASELINES = {
    "biswas_forest": "the random forest",
    "biswas_mlp": "the perceptron",
    "biswas_transformer": "the Transformer",
}
# On another cohort, an error of up to this multiple of the thesis's still counts as similar.
SAME_ORDER = 1.5


class BiswasStudy(ListingStudy):
    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        results = self.with_baselines(config, ModelSuite(runner, self.view), HORIZONS_MIN, self.compared_models(config))
        columns = [(measure, horizon) for horizon in HORIZONS_MIN for measure in ("path_mape_percent", "path_rmse")]
        rows: dict[Contender, Sequence[float | None]] = {
            entry: published_figures.BISWAS.get(entry.model, [None] * len(columns)) for entry in results.entries
        }
        caption = (
            "Errors averaged along the path: on different data from the thesis's 38 patients. They are measured "
            "against real readings, whereas the thesis uses filtered readings for all models but the Transformer"
        )
        shown = [
            tables.published_comparison(results, "published", caption, columns, rows),
            tables.rmse_table(results, "RMSE in mg/dL at the horizon"),
        ]
        ranked = [entry for entry in results.entries if entry.variant != "global"]
        rankings = [tables.ranking_records(results, ranked, [each]) for each in HORIZONS_MIN]
        method = (
            f"{self.training(config)} Each patient fits their own random forest. All of the thesis's models take only "
            "glucose as input. The thesis filters and decomposes whole records, which leaks later readings into the "
            "inputs. Here that is done within each window, which ends at the origin. The Transformer is a small "
            "encoder, and not Gluformer."
        )
        return self.findings(results, lowest_error(results, 180), [method], shown, self._claims(results), rankings)

    def _claims(self, results: Results) -> list[Claim]:
        proposed = Contender("biswas", self.own_variant)
        claims = [
            lower_error(
                results,
                f"The proposed model beats {title}",
                [proposed],
                [Contender(name, self.own_variant)],
                horizon,
                "path_rmse",
            )
            for (name, title), horizon in product(BASELINES.items(), HORIZONS_MIN)
        ]
        for horizon, theirs in (
            zip(HORIZONS_MIN, published_figures.BISWAS["biswas"][1::2], strict=True) if results.has(proposed) else ()
        ):
            ours = results.mean(proposed, horizon, "path_rmse")
            claim = f"Its path RMSE to {horizon} minutes is near {theirs:.1f}, within half as much again"
            claims.append(Claim(claim=claim, held=ours < SAME_ORDER * theirs, evidence=f"Path RMSE {ours:.2f}"))
        return claims


STUDY = BiswasStudy
