"""`glucofed study personalization`: local, pooled, global and personal models against days of own data."""

from collections.abc import Sequence
from itertools import product
from typing import Annotated, Any

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field

from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.base import Forecaster
from glucofed.models.spec import ModelSpec
from glucofed.records.timeline import Timeline
from glucofed.reports.figure import GREY, legend_below, new_figure
from glucofed.reports.findings import ResultTable
from glucofed.reports.verdict import figure_or_dash
from glucofed.utils.arrays import unnest
from glucofed_server.config import RunConfig
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies.core import tables
from glucofed_simulations.studies.core.comparison import STYLES, ComparingStudy, ComparisonFindings
from glucofed_simulations.studies.core.results import OWN_ARX, Contender, Results
from glucofed_simulations.studies.core.runner import Job, Runner
from glucofed_simulations.studies.core.space import with_budget_share
from glucofed_simulations.studies.core.suite import ModelSuite
from glucofed_simulations.studies.core.tables import Claim, lower_error
from glucofed_simulations.studies.core.tasks import Federate, Learn, Pool, given_models

ALL = "all days"
MAX_ALONE_STEPS = 100_000
# A network alone overfits a few days, so validation chooses among these fractions of its budget.
LOCAL_FRACTIONS = (1, 4, 16)
# The patients who are left out of a federation. With all days, nobody is.
Absent = tuple[str, ...]


class DaysFindings(ComparisonFindings):
    def charts(self) -> dict[str, Figure]:
        rmse = {(tables.entry_of(each), each["horizon_min"]): each["rmse"] for each in self.scores}
        entries = [entry for entry in dict.fromkeys(entry for entry, _ in rmse) if entry.condition]
        conditions = sorted({entry.condition for entry in entries}, key=_days)
        figure = new_figure(3.7)
        panels = figure.subplots(1, 2)
        for axes, horizon in zip(panels, (30, 60), strict=True):
            for line in dict.fromkeys(entry._replace(condition="") for entry in entries):
                errors = np.array([rmse.get((line._replace(condition=each), horizon)) for each in conditions], float)
                look = {"color": GREY, "marker": "x", "linestyle": "--"} if line == OWN_ARX else STYLES[line.variant]
                axes.plot(errors, label=str(line), markersize=5, **look)
            axes.set(title=f"RMSE at {horizon} minutes, mg/dL", xlabel="Days of the patient's own data")
            axes.set_xticks(range(len(conditions)), [each.split()[0] for each in conditions])
            axes.grid(axis="y")
        legend_below(figure, ncols=5)
        return {"RMSE against the days of own data. The tables have the figures.": figure}


class PersonalizationStudy(ComparingStudy):
    findings_type = DaysFindings
    min_patients = 2

    # The study always adds 0 days and all days to these.
    days: tuple[Annotated[int, Field(ge=0, le=3650)], ...] = Field(max_length=20)
    folds: int = Field(ge=2, le=10_000)

    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        results = self.with_baselines(config, ModelSuite(runner, self.view), SCORED_HORIZONS_MIN, topic="baseline ")
        spec, patients, folds = config.run.model, runner.patients, min(self.folds, len(runner.patients))
        fold_of = {name: patients[number % folds :: folds] for number, name in enumerate(patients)}
        shared = self._shared_models(config.run, [(), *dict.fromkeys(fold_of.values())], results.seeds, runner)

        jobs: dict[tuple[Contender, str, int, int], Job] = {}
        for days, patient, seed in product([*sorted({0, *self.days}), None], patients, results.seeds):
            absent, condition = () if days is None else fold_of[patient], _condition(days)
            for variant, source in {"pooled": "pooled", "global": "global", "personal": "global"}.items():
                if start := shared.get((source, absent, seed)):
                    entry = Contender(spec.name, variant, condition)
                    jobs[entry, patient, seed, 0] = self._job(spec, entry, patient, seed, days, start)
            for own, fraction in product(
                {each.name: each for each in (config.run.baseline, spec)}.values(), LOCAL_FRACTIONS
            ):
                entry, shorter = Contender(own.name, "local", condition), with_budget_share(own, 1 / fraction)
                jobs[entry, patient, seed, fraction] = self._job(shorter, entry, patient, seed, days, None)
        scored = {
            key: unnest(arrays, "global") or unnest(arrays, key[0].variant)
            for key, arrays in runner.run("Fitting and scoring", jobs).items()
        }
        for key in dict.fromkeys(key[:3] for key in scored):
            lengths = (scored[*key, each] for each in (0, *LOCAL_FRACTIONS) if (*key, each) in scored)
            results.add(*key, min(lengths, key=lambda scores: np.log1p(scores["validation_rmse"]).sum()))

        method = (
            f"The patients were divided into {folds} groups (folds). When a patient's days of data are limited, their "
            "global model is trained by a federation of the other folds. Their pooled model is trained on the same "
            "folds' data gathered in one place, for the same number of batches. With all days, both models are "
            "trained on all patients. The personal model is the global one after fine-tuning. The local model is "
            "trained on the patient's data alone, for the training length that does best on validation data. With 0 "
            "days, the personal model is the global model, and the local model is persistence.",
            "A patient's days are the last days of sensor wear before the test part. The first three quarters are "
            "used for training, and the rest for validation. The limit applies only to what a model learns from: its "
            "inputs can still look back over the whole record.",
        )
        shown = [self._table(results, spec.name, each) for each in SCORED_HORIZONS_MIN]
        return self.findings(
            results, self._headline(results, spec.name), method, shown, self._claims(results, spec.name)
        )

    def _shared_models(
        self, run_config: RunConfig, absents: list[Absent], seeds: Sequence[int], runner: Runner
    ) -> dict[tuple[str, Absent, int], Forecaster]:
        jobs = {}
        for (number, absent), seed in product(enumerate(absents), seeds):
            members = tuple(name for name in runner.patients if name not in absent)
            local_steps = max(each.settings.get("local_steps", 1) for each in run_config.model.family())
            pooled = run_config.model.changed(
                alone_steps=min(run_config.rounds * local_steps * len(members), MAX_ALONE_STEPS)
            )
            title = f"{run_config.model.name}, {f'fold {number}' if absent else 'everyone'}, seed {seed}"
            jobs["global", absent, seed] = Job(
                f"federating {title}",
                Federate(run_config=run_config.model_copy(update={"seed": seed}), patients=members),
            )
            jobs["pooled", absent, seed] = Job(f"pooling {title}", Pool(model=pooled, patients=members, seed=seed))
        return {
            key: run_config.model.with_arrays(arrays)
            for key, arrays in runner.run("Federating and pooling", jobs).items()
        }

    def _job(
        self, spec: ModelSpec, entry: Contender, patient: str, seed: int, days: int | None, start: Forecaster | None
    ) -> Job:
        """A task that learns nothing is the same for any number of days, and so runs only once."""
        own: Any = entry.variant if entry.variant in ("local", "personal") and days != 0 else None
        if entry.variant == "local":
            spec, start = spec if days != 0 else ModelSpec(name="persistence"), None
        view = self.view.model_copy(update={"days": days if own else None})
        task = Learn(
            model=spec,
            patient=patient,
            view=view,
            seed=seed,
            makes=own,
            scored=(own or "global",),
            horizons_min=SCORED_HORIZONS_MIN,
        )
        return Job(f"{entry}, seed {seed}, patient {patient}", task, given_models(start))

    def _conditions(self) -> list[str]:
        return [*map(_condition, sorted({0, *self.days})), ALL]

    def _table(self, results: Results, model: str, horizon_min: int) -> ResultTable:
        rows = [
            [
                condition,
                figure_or_dash("{:.2f}", results.mean(OWN_ARX._replace(condition=condition), horizon_min)),
                *(
                    figure_or_dash("{:.2f}", results.mean(Contender(model, each, condition), horizon_min))
                    for each in STYLES
                ),
            ]
            for condition in self._conditions()
        ]
        caption = f"RMSE of {model} at {horizon_min} minutes: in mg/dL"
        return ResultTable(
            f"days-{horizon_min}",
            caption,
            ["Own data", "Own ARX", *map(str.capitalize, STYLES)],
            rows,
            "open" if horizon_min <= 60 else "folded",
        )

    def _claims(self, results: Results, model: str) -> list[Claim]:
        def claim(text: str, one: str, other: str, condition: str) -> Claim:
            return lower_error(
                results,
                text,
                [Contender(model, one, condition)],
                [Contender(model, other, condition)],
                HEADLINE_HORIZON_MIN,
            )

        return [
            *(
                claim(f"With {each}, fine-tuning beats the global model", "personal", "global", each)
                for each in self._conditions()[1:]
            ),
            claim("With all days, joining beats training the same model alone", "personal", "local", ALL),
            claim("Pooling the data beats federating", "pooled", "global", ALL),
        ]

    def _headline(self, results: Results, model: str) -> str:
        few = self._conditions()[1]
        figures = (
            results.mean(Contender(model, variant, each), HEADLINE_HORIZON_MIN)
            for each in (few, ALL)
            for variant in ("personal", "local")
        )
        joined, alone, joined_all, alone_all = (figure_or_dash("{:.2f}", each) for each in figures)
        return (
            f"With {few} of their own data, a patient's RMSE at {HEADLINE_HORIZON_MIN} minutes was {joined} mg/dL "
            f"by joining the federation and {alone} by training {model} alone."
            + f" With all days it was {joined_all} and {alone_all}."
            * (few != ALL)
        )


def _condition(days: int | None) -> str:
    return ALL if days is None else f"{days} day{'s' * (days != 1)}"


def _days(condition: str) -> float:
    return np.inf if condition == ALL else int(condition.split()[0])


STUDY = PersonalizationStudy
