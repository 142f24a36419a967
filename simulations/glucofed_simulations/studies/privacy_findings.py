"""The results of the privacy study, as words, tables and a chart."""

from collections.abc import Callable
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glucofed.config.settings import Settings
from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.reports.figure import GREY, MUTED, new_figure
from glucofed.reports.findings import Findings, ResultTable
from glucofed.reports.score_charts import STYLES


class PrivacyTrial(Settings):
    """One repeat at one epsilon, which is None without noise."""

    epsilon: float | None
    global_rmse: dict[int, float]
    personal_rmse: dict[int, float]
    auc: float
    relative_auc: float
    greatest_auc: float | None


Measure = Callable[[PrivacyTrial], float]
ERRORS: dict[str, Measure] = {
    "Global": lambda trial: trial.global_rmse[HEADLINE_HORIZON_MIN],
    "Personal": lambda trial: trial.personal_rmse[HEADLINE_HORIZON_MIN],
}
TESTS: dict[str, Measure] = {"Plain loss": lambda trial: trial.auc, "Relative loss": lambda trial: trial.relative_auc}


class PrivacyFindings(Findings):
    model: str
    sites: int
    delta: float
    persistence_rmse: dict[int, float]
    own_arx_rmse: dict[int, float]
    trials: list[PrivacyTrial]

    def verdict(self) -> str:
        (least, *_), errors, aucs = self._levels(), self._means(ERRORS["Global"]), self._means(TESTS["Relative loss"])
        return (
            f"With {self.patients:,} {'synthetic ' * self.synthetic}patients, the global {self.model} model had an "
            f"RMSE at {HEADLINE_HORIZON_MIN} minutes of {errors[0]:.1f} mg/dL at epsilon {least}, against "
            f"{errors[-1]:.1f} without noise and {self.persistence_rmse[HEADLINE_HORIZON_MIN]:.1f} for persistence. "
            f"A membership test reached an AUC of {aucs[0]:.2f}, against {aucs[-1]:.2f} without noise; 0.5 is chance."
        )

    def tables(self) -> list[ResultTable]:
        errors = [
            [name, *(f"{rmse[horizon]:.2f}" for horizon in SCORED_HORIZONS_MIN)]
            for name, rmse in (("Persistence", self.persistence_rmse), ("Own ARX", self.own_arx_rmse))
        ]
        for variant in ("global", "personal"):
            for level, trials in self._levels().items():
                repeats = [getattr(trial, f"{variant}_rmse") for trial in trials]
                means = (fmean(rmse[horizon] for rmse in repeats) for horizon in SCORED_HORIZONS_MIN)
                noise = f"epsilon {level}" if trials[0].epsilon else level.lower()
                errors.append([f"{variant.capitalize()} {self.model}, {noise}", *(f"{mean:.2f}" for mean in means)])
        tests = [
            [level, *(_with_range([*map(test, trials)]) for test in TESTS.values()), f"{_bound(trials[0]):.3f}"]
            for level, trials in self._levels().items()
        ]
        return [
            ResultTable(
                "rmse", "RMSE in mg/dL", ["Model", *(f"{horizon} min" for horizon in SCORED_HORIZONS_MIN)], errors
            ),
            ResultTable("membership", "AUC of the membership test", ["Epsilon", *TESTS, "Bound on any test"], tests),
        ]

    def charts(self) -> dict[str, Figure]:
        figure = new_figure(3.9)
        errors, tests = figure.subplots(1, 2)
        for name, rmse, look in zip(
            ("Persistence", "Own ARX"), (self.persistence_rmse, self.own_arx_rmse), STYLES, strict=False
        ):
            errors.axhline(rmse[HEADLINE_HORIZON_MIN], label=name, color=look["color"], linestyle="--", linewidth=1)
        bounds = [_bound(trials[0]) for trials in self._levels().values()]
        tests.plot(bounds, label="Bound on any test", color=MUTED, linestyle=":")
        tests.axhline(0.5, label="Chance", color=GREY, linestyle="--", linewidth=1)
        self._draw(errors, ERRORS, f"RMSE at {HEADLINE_HORIZON_MIN} minutes, mg/dL (lower is better)")
        self._draw(tests, TESTS, "AUC of the membership test (lower is more private)")
        return {"Error and the AUC of the membership test against epsilon. The tables have the figures.": figure}

    def method(self) -> list[str]:
        repeats = len(self.trials) // len(self._levels())
        return [
            f"The patients were divided among {self.sites} sites, and delta is {self.delta:g}. Each global model comes "
            "from a complete run at its epsilon. Errors are measured on the test part without noise, and averaged over "
            "patients. "
            + (f"Figures are means of {repeats} repeats; bars show the range." if repeats > 1 else "Each ran once."),
            "For the membership test, one model is trained on a random half of the patients, and one on the rest. The "
            "tester has a patient's training records, and guesses that the patient was a member of the training set "
            "if the model's loss on those records is low. The plain loss is the RMSE. The relative loss is its ratio "
            "to that of the patient's own ARX, which allows for how hard that patient is to forecast. The AUC is the "
            "chance that a member has a lower loss than a non-member.",
            "An AUC near 0.5 shows only that this particular test failed. The bound is the highest AUC that any test "
            "can reach, on average.",
        ]

    def _draw(self, axes: Axes, measures: dict[str, Measure], title: str) -> None:
        levels = self._levels()
        for (name, measure), look in zip(measures.items(), STYLES[2:], strict=True):
            least, most = ([pick(map(measure, trials)) for trials in levels.values()] for pick in (min, max))
            axes.plot(self._means(measure), label=name, markersize=5, **look)
            axes.vlines(range(len(levels)), least, most, color=look["color"], linewidth=1)
        axes.set(title=title, xlabel="Epsilon", xticks=range(len(levels)), xticklabels=list(levels))
        axes.grid(axis="y")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)

    def _means(self, measure: Measure) -> list[float]:
        return [fmean(map(measure, trials)) for trials in self._levels().values()]

    def _levels(self) -> dict[str, list[PrivacyTrial]]:
        levels: dict[str, list[PrivacyTrial]] = {}
        for trial in self.trials:
            levels.setdefault(f"{trial.epsilon:g}" if trial.epsilon else "No noise", []).append(trial)
        return levels


def _bound(trial: PrivacyTrial) -> float:
    return trial.greatest_auc or 1.0


def _with_range(aucs: list[float]) -> str:
    return f"{fmean(aucs):.3f}" + (f" ({min(aucs):.2f} to {max(aucs):.2f})" if len(aucs) > 1 else "")
