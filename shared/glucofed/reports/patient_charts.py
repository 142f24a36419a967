"""Charts of one patient. Every mark has a label, so that no reader has to rely on colour alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glucofed.clinical.exploration import FOLLOWED_MIN, Isolated
from glucofed.clinical.glycaemia import Glycaemia
from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL, VERY_HIGH_MG_DL
from glucofed.records.timeline import MAX_GAP_MIN, Timeline
from glucofed.records.units import DAY_S, MINUTE_S, GlucoseUnit
from glucofed.reports.figure import (
    BLUE,
    GREEN,
    GREY,
    INK,
    MUTED,
    NARROW_INCHES,
    ORANGE,
    RED,
    RULE,
    WIDTH_INCHES,
    chart_style,
    data_url,
    legend_below,
    new_figure,
)
from glucofed.utils.arrays import Floats

TOP_MG_DL = 350
SHOWN_DAYS = 14
MAX_CURVES = 80


class Picture(NamedTuple):
    """One chart in two widths, for a full page and for a phone."""

    wide: str
    narrow: str


def picture(draw: Callable[[float], Figure], synthetic: bool) -> Picture:
    with chart_style():
        return Picture(*(data_url(draw(width), synthetic) for width in (WIDTH_INCHES, NARROW_INCHES)))


def profile(summary: Glycaemia, unit: GlucoseUnit, width_inches: float) -> Figure:
    points = [*summary.profile, summary.profile[0]]
    hours = np.linspace(0, 24, len(points))
    low, lower, median, upper, high = np.array([each.percentiles_mg_dl or [np.nan] * 5 for each in points]).T
    axes = (figure := new_figure(3.3, width_inches)).subplots()
    axes.fill_between(hours, low, high, color=BLUE, alpha=0.13, linewidth=0, label="5th to 95th percentile")
    axes.fill_between(hours, lower, upper, color=BLUE, alpha=0.35, linewidth=0, label="25th to 75th")
    axes.plot(hours, median, color=INK, linewidth=2, label="Median")
    glucose_axis(axes, unit, max(TOP_MG_DL, np.nanmax(high) + 10))
    ticks = range(0, 25, 3 if width_inches > NARROW_INCHES else 6)
    axes.set_xticks(ticks, [f"{hour:02}:00" for hour in ticks])
    axes.set_xlim(0, 24)
    legend_below(figure, ncols=4 if width_inches > NARROW_INCHES else 2)
    return figure


def daily(timeline: Timeline, unit: GlucoseUnit, width_inches: float) -> Figure:
    local_s, per_row = timeline.local_s(timeline.glucose.time_s), 7 if width_inches > NARROW_INCHES else 4
    last_day = local_s[-1] // DAY_S
    first_day = max(local_s[0] // DAY_S, last_day - SHOWN_DAYS + 1)
    starts = range(first_day, last_day + 1, per_row)
    figure = new_figure(0.25 + 1.25 * len(starts), width_inches)
    for axes, start in zip(figure.subplots(len(starts), squeeze=False)[:, 0], starts, strict=True):
        shown = (local_s >= start * DAY_S) & (local_s < (start + per_row) * DAY_S)
        after_gap = np.flatnonzero(np.abs(np.diff(local_s[shown])) > MAX_GAP_MIN * MINUTE_S) + 1
        days, glucose = (
            np.insert(each[shown], after_gap, np.nan) for each in (local_s / DAY_S, timeline.glucose.value)
        )
        axes.axhspan(LOW_MG_DL, HIGH_MG_DL, color=GREEN, alpha=0.1, linewidth=0)
        axes.fill_between(days, np.maximum(glucose, HIGH_MG_DL), HIGH_MG_DL, color=ORANGE, alpha=0.4, linewidth=0)
        axes.fill_between(days, np.minimum(glucose, LOW_MG_DL), LOW_MG_DL, color=RED, linewidth=0)
        axes.plot(days, glucose, color=INK, linewidth=0.8)
        named = np.arange(start, min(start + per_row, last_day + 1))
        axes.vlines(named + 1, 0, 400, color=RULE, linewidth=1, zorder=0)
        axes.set_xticks(named + 0.5, [f"{day:%a} {day.day} {day:%b}" for day in named.astype("datetime64[D]").tolist()])
        axes.set_yticks([LOW_MG_DL, HIGH_MG_DL], [unit.show(LOW_MG_DL), unit.show(HIGH_MG_DL)])
        axes.set(xlim=(start, start + per_row), ylim=(20, 410), ylabel=unit)
        axes.tick_params("x", length=0, labelsize=8.5)
    return figure


def response(events: Isolated, title: str, unit: GlucoseUnit) -> Figure:
    """Draw only the events that no other meal or dose followed within the hour."""
    curves = events.change_mg_dl[np.isfinite(events.change_mg_dl[:, -1])] / unit.in_mg_dl
    axes = (figure := new_figure(2.8, NARROW_INCHES)).subplots()
    axes.axhline(0, color=MUTED, linewidth=0.7)
    each = "Each one" if len(curves) <= MAX_CURVES else f"The last {MAX_CURVES}"
    axes.plot(FOLLOWED_MIN, curves[-MAX_CURVES:].T, color=GREY, alpha=0.4, linewidth=0.7, label=each)
    axes.plot(FOLLOWED_MIN, curves.mean(axis=0), color=BLUE, linewidth=2.6, label=f"Mean of {len(curves)}")
    axes.set(title=title, xlabel="Minutes after", ylabel=f"Change, {unit}", xlim=(0, FOLLOWED_MIN[-1]))
    legend_below(figure, ncols=2)
    return figure


def periodicity(cycles: Floats, amplitude_mg_dl: Floats, unit: GlucoseUnit, width_inches: float) -> Figure:
    shown, named = (cycles > 0) & (cycles <= 6.5), np.isin(cycles, (1, 2))
    axes = (figure := new_figure(2.1, width_inches)).subplots()
    axes.plot(cycles[shown], amplitude_mg_dl[shown] / unit.in_mg_dl, color=GREY, linewidth=0.9)
    axes.plot(cycles[named], amplitude_mg_dl[named] / unit.in_mg_dl, "o", color=BLUE, clip_on=False)
    axes.set_xticks([1, 2, 3, 4, 6], ["24 h", "12 h", "8 h", "6 h", "4 h"])
    axes.set(xlabel="Period", ylabel=f"Amplitude, {unit}", xlim=(0, 6.5), ylim=(0, None))
    return figure


def glucose_axis(axes: Axes, unit: GlucoseUnit, top_mg_dl: float) -> None:
    for limit in (LOW_MG_DL, HIGH_MG_DL):
        axes.axhline(limit, color=GREEN, linewidth=1.1, label="Target range")
    ticks = [LOW_MG_DL, HIGH_MG_DL, VERY_HIGH_MG_DL, *range(TOP_MG_DL, int(top_mg_dl) + 1, 100)]
    axes.set_yticks(ticks, map(unit.show, ticks))
    axes.grid(axis="y")
    axes.set(ylabel=unit, ylim=(0, top_mg_dl))
