"""Each of the site's patients as a dot, above the federation's distribution."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glucofed.groups.characteristics import CHARACTERISTICS
from glucofed.groups.measures import Summary
from glucofed.reports.figure import BLUE, INK, NARROW_INCHES, ORANGE, legend_below, new_figure
from glucofed.utils.arrays import Floats
from glucofed_client.storage.results import Benchmark

# A federation reports these also with noise.
PANELS = (("time_in_range_percent", "time_below_range_percent"), ("mean_mg_dl", "cv_percent"))
TITLES = {measure.name: measure.title for measure in CHARACTERISTICS}
# Steps of this size spread dots evenly, however many there are.
GOLDEN_RATIO = 0.618


def beside_federation(values: dict[str, Floats], benchmark: Benchmark | None) -> list[Figure]:
    figures = [new_figure(3.4 if benchmark else 2.6, NARROW_INCHES) for _ in PANELS]
    for figure, names in zip(figures, PANELS, strict=True):
        for axes, name in zip(figure.subplots(len(names)), names, strict=True):
            _draw_own(axes, np.sort(values[name]))
            if benchmark and name in benchmark.everyone.measures:
                _draw_federation(axes, benchmark.everyone.measures[name])
            axes.set(title=TITLES[name], yticks=[], ylim=(-0.5 if benchmark else 0.45, 1.55))
            axes.spines["left"].set_visible(False)
            axes.grid(axis="x")
        legend_below(figure, ncols=2, columnspacing=1, handlelength=1.4, fontsize=8.5)
    return figures


def _draw_own(axes: Axes, values: Floats) -> None:
    heights = 0.7 + 0.6 * (np.arange(len(values)) * GOLDEN_RATIO % 1)
    size = np.interp(len(values), (30, 500), (22, 5))
    axes.scatter(values, heights, size, BLUE, alpha=0.65, linewidths=0, label="A patient of this site")
    axes.vlines(values.mean(), 0.58, 1.42, INK, linewidth=1.5, label="Mean")


def _draw_federation(axes: Axes, summary: Summary) -> None:
    if summary.q1 is not None and summary.q3 is not None:
        band = (summary.q1, summary.q3)
        axes.fill_betweenx((-0.22, 0.22), *band, color=ORANGE, alpha=0.4, linewidth=0, label="Federation: middle half")
    elif summary.lower is not None and summary.upper is not None:
        axes.hlines(0, summary.lower, summary.upper, ORANGE, linewidth=3, label="Federation: 95% interval of the mean")
    if summary.mean is not None:
        axes.vlines(summary.mean, -0.35, 0.35, INK, linewidth=1.5)
