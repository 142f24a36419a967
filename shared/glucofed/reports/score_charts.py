"""Charts of error: by horizon, by patient, and by round."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from glucofed.evaluation.scores import ALONE, STAYING_OUT, NoisedScore, Score
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.metrics import Metrics
from glucofed.reports.detail import PatientDetail
from glucofed.reports.figure import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, legend_below, new_panel
from glucofed.reports.verdict import REFERENCE_WORDS, Compared, headline_models, run_label
from glucofed.utils.arrays import Floats

# Markers differ too, so that nothing rests on colour alone.
STYLES: tuple[dict[str, Any], ...] = (
    {"color": GREY, "marker": "x"},
    {"color": ORANGE, "marker": "s"},
    {"color": GREEN, "marker": "^"},
    {"color": BLUE, "marker": "o"},
)
ALONE_STYLES: dict[Compared, dict[str, Any]] = {
    STAYING_OUT: {"color": INK, "marker": "d"},
    ALONE: {"color": PURPLE, "marker": "v"},
}
BAND: dict[str, Any] = {"alpha": 0.1, "linewidth": 0}
SHORT_HORIZONS_MIN = (30, 60)
MAX_NAMED_PATIENTS = 40
MAX_NAME_CHARACTERS = 24


def by_horizon(metrics: Metrics) -> dict[str, Figure]:
    """Noised scores get no panel of gains, since their differences are mostly noise."""
    is_exact = isinstance((metrics.exact_scores or metrics.scores)[0], Score)
    panels = [new_panel(3.6) for _ in range(1 + is_exact)]
    errors = panels[0][1]
    for compared, look in _styles(metrics).items():
        scores = [metrics.score(*compared, horizon) for horizon in SCORED_HORIZONS_MIN]
        rmse = np.array([score.rmse for score in scores])
        errors.plot(SCORED_HORIZONS_MIN, rmse, label=run_label(metrics, compared), markersize=5, **look)
        if not is_exact:
            margin = np.array([2 * score.rmse_noise_sd for score in scores if isinstance(score, NoisedScore)])
            errors.fill_between(SCORED_HORIZONS_MIN, rmse - margin, rmse + margin, color=look["color"], **BAND)
    errors.set(title="RMSE, mg/dL (lower is better)", ylim=(0, None))
    if is_exact:
        _draw_gains(panels[1][1], metrics)
    for figure, axes in panels:
        axes.set(xticks=SCORED_HORIZONS_MIN, xlabel="Minutes ahead")
        axes.grid(axis="y")
        legend_below(figure, ncols=2)
    return {f"{name}-by-horizon": figure for name, (figure, _) in zip(("rmse", "gain"), panels, strict=False)}


def _draw_gains(axes: Axes, metrics: Metrics) -> None:
    def rmse(compared: Compared) -> Floats:
        return np.array([metrics.score(*compared, horizon).rmse for horizon in SCORED_HORIZONS_MIN])

    for compared, look in _styles(metrics).items():
        # The other baselines are so much worse that they would flatten these lines.
        if compared[1] != "local" or compared in (metrics.reference, ALONE):
            axes.plot(
                SCORED_HORIZONS_MIN,
                rmse(metrics.reference) - rmse(compared),
                label=run_label(metrics, compared),
                markersize=5,
                **look,
            )
    intervals = [(gain.lower, gain.upper) for gain in metrics.gain_over_staying_out if gain.lower is not None]
    if intervals:
        lower, upper = np.array(intervals).T
        axes.fill_between(SCORED_HORIZONS_MIN, lower, upper, color=BLUE, label="Its 95% interval", **BAND)
    axes.set(title=f"Gain over {REFERENCE_WORDS[metrics.reference]}, mg/dL")


def by_patient(metrics: Metrics, details: Sequence[PatientDetail]) -> dict[str, Figure]:
    ranked = sorted(details, key=lambda detail: detail.gain_mg_dl(metrics))
    named = len(ranked) <= MAX_NAMED_PATIENTS
    panels = [new_panel(1.9 + 0.24 * min(len(ranked), MAX_NAMED_PATIENTS)) for _ in SHORT_HORIZONS_MIN]
    for (figure, axes), horizon in zip(panels, SHORT_HORIZONS_MIN, strict=True):
        for compared, look in _styles(metrics).items():
            rmse = [detail.rmse[*compared, horizon] for detail in ranked]
            # As vectors, thousands of points would take megabytes.
            dots: dict[str, Any] = {"s": 26} if named else {"s": 5, "rasterized": True}
            axes.scatter(rmse, range(len(ranked)), alpha=0.85, label=run_label(metrics, compared), **dots, **look)
        axes.set(title=f"{horizon} minutes ahead", xlabel="RMSE, mg/dL", ylim=(-0.7, len(ranked) - 0.3))
        axes.grid(axis="y" if named else "x")
        if named:
            axes.set_yticks(range(len(ranked)), [short_name(detail.name) for detail in ranked])
        else:
            axes.set(yticks=[], ylabel=f"{len(ranked)} patients")
        legend_below(figure, ncols=2)
    return _by_short_horizon("rmse-by-patient", panels)


def learning_curves(metrics: Metrics) -> dict[str, Figure]:
    panels = [new_panel(2.8 + 0.2 * len(metrics.learning_curves)) for _ in SHORT_HORIZONS_MIN]
    for (figure, axes), horizon in zip(panels, SHORT_HORIZONS_MIN, strict=True):
        for index, (name, curve) in enumerate(metrics.learning_curves.items()):
            rounds, rmse = [point.round for point in curve], [point.rmse[horizon] for point in curve]
            look = STYLES[-1 - index % len(STYLES)]
            axes.plot(rounds, rmse, label=f"Global {name}", markersize=3, **look)
            if name in metrics.choices and metrics.choices[name].chosen_round:
                chosen = metrics.choices[name].chosen_round
                axes.axvline(chosen, color=look["color"], linestyle=":", label=f"Kept round of {name}")
        axes.set(title=f"Validation RMSE at {horizon} minutes, mg/dL", xlabel="Rounds completed")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(axis="y")
        legend_below(figure, ncols=2)
    return _by_short_horizon("learning-curve", panels)


def _by_short_horizon(name: str, panels: Sequence[tuple[Figure, Axes]]) -> dict[str, Figure]:
    return {f"{name}-{horizon}-min": figure for horizon, (figure, _) in zip(SHORT_HORIZONS_MIN, panels, strict=True)}


def _styles(metrics: Metrics) -> dict[Compared, dict[str, Any]]:
    usual = iter(STYLES)
    return {row: ALONE_STYLES.get(row) or next(usual) for row in headline_models(metrics)}


def short_name(name: str) -> str:
    shown = "".join(char if char.isprintable() else "?" for char in name)
    # Long names often differ only at their end.
    half = MAX_NAME_CHARACTERS // 2
    return shown if len(shown) <= MAX_NAME_CHARACTERS else f"{shown[:half]}…{shown[1 - half :]}"
