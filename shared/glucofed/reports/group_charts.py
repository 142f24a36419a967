"""Forest plots: a measure's mean and interval for each group, with everyone as the reference line."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from glucofed.groups.grouping import EVERYONE
from glucofed.groups.measures import Measure
from glucofed.groups.tables import Group, GroupTables
from glucofed.reports.figure import BLUE, INK, MUTED, ORANGE, new_panel
from glucofed.reports.group_words import everyone, group_label, summary_of, under_headings
from glucofed.reports.score_charts import short_name

ROW_INCHES = 0.19
# From this many rows, the scale is repeated at the top.
LONG_ROWS = 25
# By whether the group was held out. Markers differ too, so that nothing rests on colour alone.
LOOKS: dict[bool, dict[str, Any]] = {False: {"color": BLUE, "marker": "o"}, True: {"color": ORANGE, "marker": "D"}}


def forests(tables: GroupTables, measures: Mapping[str, Measure]) -> dict[str, Figure]:
    """Under the same names. A measure that no group has gets none."""
    return {
        name: _forest(tables, measure)
        for name, measure in measures.items()
        if any(summary_of(group, measure).mean is not None for group in tables.groups)
    }


def _forest(tables: GroupTables, measure: Measure) -> Figure:
    rows: list[str | Group] = []
    for title, groups in under_headings(tables.groups).items():
        # The shaded ground says which are held out.
        rows += groups if groups[0].by == EVERYONE else [title.removeprefix("Held out, "), *groups]
    figure, axes = new_panel(1.1 + ROW_INCHES * len(rows))
    for place, row in enumerate(rows):
        text = short_name(row) if isinstance(row, str) else f"{short_name(group_label(row))} ({row.patients:,})"
        weight = "bold" if isinstance(row, str) or row.by == EVERYONE else "normal"
        # Ticks would take several times as long to draw.
        axes.text(-0.03, place, text, transform=axes.get_yaxis_transform(), ha="right", va="center", weight=weight)
    placed = {place: row for place, row in enumerate(rows) if isinstance(row, Group)}
    for held_out, look in LOOKS.items():
        own = {place: summary_of(group, measure) for place, group in placed.items() if group.held_out == held_out}
        if own:
            mean, lower, upper = np.array([(found.mean, found.lower, found.upper) for found in own.values()], float).T
            axes.hlines(list(own), lower, upper, color=look["color"], linewidth=1.3)
            axes.plot(mean, list(own), linestyle="", markersize=4, **look)
        if own and held_out:
            axes.axhspan(min(own) - 1.5, len(rows), color=ORANGE, alpha=0.08, linewidth=0)
    if measure.is_signed:
        axes.axvline(0, color=MUTED, linewidth=0.8)
    whole = everyone(tables)
    reference = None if whole is None else summary_of(whole, measure).mean
    if reference is not None:
        axes.axvline(reference, color=INK, linewidth=0.8, linestyle="--")
    axes.set(ylim=(len(rows) - 0.3, -0.7), yticks=[], xlabel="95% intervals")
    axes.set_title(measure.title, loc="right", pad=20 if len(rows) >= LONG_ROWS else 6)
    axes.tick_params(labeltop=len(rows) >= LONG_ROWS)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.spines.left.set_visible(False)
    axes.grid(axis="x")
    return figure
