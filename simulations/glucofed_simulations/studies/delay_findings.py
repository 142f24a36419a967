"""The results of the delay study, as words, tables and charts."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field

from glucofed.clinical.lag import DELAYS_MIN
from glucofed.config.settings import Settings
from glucofed.reports.figure import BLUE, ORANGE, legend_below, new_figure
from glucofed.reports.findings import Findings, ResultTable
from glucofed.reports.score_charts import short_name
from glucofed.reports.verdict import figure_or_dash

MAX_NAMED_SUBJECTS = 12
# Biswas 2024, table 4.3: MAD in mmol/L and MARD in percent, on four rats for each analyte.
PUBLISHED = {
    ("ketone", "gradient_boosting"): (0.2261, 10.89),
    ("ketone", "xgboost"): (0.2915, 16.36),
    ("ketone", "catboost"): (0.2849, 13.49),
    ("glucose", "gradient_boosting"): (1.5272, 8.38),
    ("glucose", "xgboost"): (2.4439, 16.10),
    ("glucose", "catboost"): (1.5588, 10.65),
}
ACCURACY_TITLES = ["MAD, mmol/L", "MARD %", "Correlation", "Mistakes at 1.5"]


class Accuracy(Settings):
    mad_mmol_l: float
    mard_percent: float
    correlation: float | None
    # The number of ketone readings on the wrong side of 1.5 mmol/L.
    mistakes: int | None

    def cells(self) -> list[str]:
        return list(map(figure_or_dash, ("{:.3f}", "{:.1f}", "{:.3f}", "{}"), dict(self).values()))


class Overall(Settings):
    analyte: str
    algorithm: str
    pairs: int
    as_read: Accuracy
    # Each reference is corrected by a delay that was estimated without it.
    corrected: Accuracy


class SubjectDelay(Overall):
    subject: str
    delay_min: int
    interval_min: tuple[int, int]
    planted_min: int | None
    rejected: int
    mad_by_delay: list[float]


class DelayFindings(Findings):
    noise: float | None
    delays: list[SubjectDelay]
    overall: list[Overall]
    # DataFrames, for the CSV files.
    corrected: Any = Field(exclude=True)
    generated: Any = Field(exclude=True)

    def verdict(self) -> str:
        found = [each.delay_min for each in self.delays]
        misses = [abs(each.delay_min - each.planted_min) for each in self.delays if each.planted_min is not None]
        before, after = (
            np.mean([getattr(each, name).mard_percent for each in self.overall]) for name in ("as_read", "corrected")
        )
        planted = (
            f", each within {max(misses)} of the one planted at {100 * (self.noise or 0):g}% noise" if misses else ""
        )
        return (
            f"{self.patients} {'synthetic ' * self.synthetic}subjects had delays from {min(found)} to {max(found)} "
            f"minutes{planted}. Correcting for them took the mean MARD from {before:.1f}% to {after:.1f}%."
        )

    def tables(self) -> list[ResultTable]:
        overall = [
            [f"{each.analyte}, {each.algorithm}", title, *accuracy.cells()]
            for each in self.overall
            for title, accuracy in (("As read", each.as_read), ("Corrected", each.corrected))
        ]
        beside = [
            [
                f"{each.analyte}, {each.algorithm}",
                f"{each.corrected.mad_mmol_l:.3f}",
                f"{mad:.3f}",
                f"{each.corrected.mard_percent:.1f}",
                f"{mard:.1f}",
            ]
            for each in self.overall
            for mad, mard in [PUBLISHED[each.analyte, each.algorithm]]
        ]
        details = [
            [
                each.subject,
                each.analyte,
                each.algorithm,
                str(each.delay_min),
                "{} to {}".format(*each.interval_min),
                str(each.pairs),
                str(each.rejected),
                *each.corrected.cells(),
            ]
            for each in self.delays
        ]
        detail_titles = [
            "Subject",
            "Analyte",
            "Algorithm",
            "Delay, min",
            "90% interval",
            "Pairs",
            "Rejected",
            *ACCURACY_TITLES,
        ]
        files = {"corrected-readings": self.corrected, "traces": self.generated}
        return [
            self._delays_table(),
            ResultTable(
                "accuracy",
                "Accuracy against the blood references, over all subjects",
                ["Model", "Readings", *ACCURACY_TITLES],
                overall,
                text_columns=2,
            ),
            ResultTable(
                "published",
                "Comparison with the thesis: on different data from its rats",
                ["Model", "MAD, mmol/L", "Paper", "MARD %", "Paper"],
                beside,
                "folded",
            ),
            ResultTable("subjects", "Each subject, after correction", detail_titles, details, "folded", 3),
            *(
                ResultTable(
                    name,
                    "",
                    list(frame.columns),
                    frame.round(4).astype(str).where(frame.notna(), "").to_numpy().tolist(),
                    "file",
                )
                for name, frame in files.items()
                if frame is not None
            ),
        ]

    def charts(self) -> dict[str, Figure]:
        algorithm = self.delays[0].algorithm
        analytes = list(dict.fromkeys(each.analyte for each in self.delays))
        figure = new_figure(4.0)
        for axes, analyte in zip(figure.subplots(1, len(analytes), squeeze=False)[0], analytes, strict=True):
            own = [each for each in self.delays if (each.analyte, each.algorithm) == (analyte, algorithm)]
            for each in own:
                axes.plot(DELAYS_MIN, each.mad_by_delay, color=BLUE, linewidth=1, alpha=0.55)
                lowest = (each.delay_min, each.mad_by_delay[each.delay_min])
                axes.plot(*lowest, "o", color=BLUE, markersize=5, label="Delay found")
                if each.planted_min is not None:
                    on_axis: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
                    axes.plot(each.planted_min, 0, "^", color=ORANGE, label="Delay planted", **on_axis)
                if len(own) <= MAX_NAMED_SUBJECTS:
                    name = short_name(each.subject.removeprefix("synthetic-"))
                    axes.annotate(name, lowest, (0, -11), textcoords="offset points", ha="center", fontsize=8)
            axes.set(
                title=f"{analyte.capitalize()} by {algorithm}: MAD, mmol/L", xlabel="Delay, minutes", ylim=(0, None)
            )
            axes.set_ylim(bottom=-0.07 * axes.get_ylim()[1])
            axes.grid(axis="y")
        legend_below(figure, ncols=2)
        return {"Each subject's error against the delay. The first table has the lowest points.": figure}

    def method(self) -> list[str]:
        return [
            "Each trace is smoothed, sampled at fixed points and divided by the subject's gain. A measurement outside "
            "the 95% band of a line through its neighbours is rejected. Each subject's currents are calibrated by "
            "decision trees trained only on the other subjects, whose data was first shifted by their own delays.",
            "A subject's delay is the shift, from 0 to 50 minutes, that gives the lowest mean absolute difference "
            "(MAD) between sensor and blood, after the sensor's bias is removed. In the corrected figures, each blood "
            "reference uses a delay that was estimated from other references only. Correction does not make a reading "
            "arrive sooner: it only says which earlier time the reading describes.",
        ]

    def _delays_table(self) -> ResultTable:
        algorithms = list(dict.fromkeys(each.algorithm for each in self.delays))
        found = {(each.analyte, each.subject, each.algorithm): str(each.delay_min) for each in self.delays}
        planted = {(each.analyte, each.subject): each.planted_min for each in self.delays}
        with_truth = self.noise is not None
        rows = [
            [
                subject,
                analyte,
                *[str(truth)] * with_truth,
                *(found.get((analyte, subject, each), "-") for each in algorithms),
            ]
            for (analyte, subject), truth in planted.items()
        ]
        return ResultTable(
            "delays",
            "Delay in minutes",
            ["Subject", "Analyte", *["Planted"] * with_truth, *algorithms],
            rows,
            text_columns=2,
        )
