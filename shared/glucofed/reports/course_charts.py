"""Some hours of one patient: glucose on top, and under it meals and doses, insulin on board, and basal insulin."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glucofed.clinical.glycaemia import beyond_limits
from glucofed.clinical.situation import Point, Situation
from glucofed.features.logs import is_logged
from glucofed.features.windows import HORIZONS_MIN
from glucofed.models.prediction import Prediction
from glucofed.physiology.on_board import on_board
from glucofed.records.channels import VERY_HIGH_MG_DL, Channel
from glucofed.records.timeline import Period, Series, Timeline
from glucofed.records.units import HOUR_S, MINUTE_S, GlucoseUnit
from glucofed.reports.figure import BLUE, INK, MUTED, NARROW_INCHES, ORANGE, PURPLE, RED, RULE, legend_below, new_figure
from glucofed.reports.patient_charts import glucose_axis

SHOWN_HOURS, PAST_FORECAST_MIN = 6, 60
# Each row of amounts: its title, its colour, and the decimals of its figures.
AMOUNT_ROWS = {
    Channel.CARBS: ("Carbs\ng", ORANGE, 0),
    Channel.BOLUS: ("Bolus\nU", BLUE, 1),
    Channel.LONG_INSULIN: ("Long-\nacting, U", MUTED, 1),
}
SUM_MARK = "*"
GLUCOSE_INCHES, ROW_INCHES, AXIS_INCHES, FIGURE_INCHES = 2.7, 0.62, 0.9, 0.3


def course(timeline: Timeline, now: Situation, unit: GlucoseUnit, width_inches: float) -> Figure:
    """The hours up to the situation's reading, and its two paths if it has them."""
    assert now.origin is not None
    origin_s, is_wide = timeline.to_seconds(now.origin), width_inches > NARROW_INCHES
    ahead_min = int(HORIZONS_MIN[-1]) if now.forecast or now.if_nothing_is_done else 10
    period = Period(origin_s - SHOWN_HOURS * HOUR_S // (1 if is_wide else 2), origin_s + ahead_min * MINUTE_S)
    chart = _Chart.of(timeline, period, origin_s, width_inches)
    axes = chart.figure.axes[0]

    def columns(points: Sequence[Point]) -> np.ndarray:
        rows = [[each.horizon_min * MINUTE_S, each.glucose_mg_dl, each.lower, each.upper] for each in points]
        return np.array([[0, *[now.current_mg_dl] * 3], *rows], float).T

    if now.forecast:
        ahead_s, glucose, lower, upper = columns(now.forecast)
        axes.plot(origin_s + ahead_s, glucose, color=BLUE, linewidth=2, linestyle="--", label="Forecast")
        axes.fill_between(origin_s + ahead_s, lower, upper, color=BLUE, alpha=0.15, linewidth=0, label="Likely range")
    if now.if_nothing_is_done:
        ahead_s, glucose, *_ = columns(now.if_nothing_is_done)
        axes.plot(origin_s + ahead_s, glucose, color=PURPLE, linewidth=2.2, linestyle=":", label="If nothing is done")
    for each in chart.figure.axes:
        each.axvline(origin_s, color=RULE, zorder=0)
    return chart.finished(unit, HOUR_S if is_wide else 2 * HOUR_S)


def day(timeline: Timeline, period: Period, past: Prediction | None, unit: GlucoseUnit, width_inches: float) -> Figure:
    """A past day. Each of its forecasts is a short line from the reading at which it was made."""
    chart = _Chart.of(timeline, period, min(period.end_s, timeline.period_s[1]), width_inches)
    if past is not None:
        is_shown = HORIZONS_MIN <= PAST_FORECAST_MIN
        time_s = past.windows.origin_s + MINUTE_S * np.append(0, HORIZONS_MIN[is_shown])[:, None]
        glucose = np.vstack([past.windows.now_mg_dl, past.glucose_mg_dl[:, is_shown].T])
        chart.figure.axes[0].plot(time_s, glucose, color=BLUE, linewidth=1.5, label="Forecast at the time")
    return chart.finished(unit, HOUR_S * (3 if width_inches > NARROW_INCHES else 6))


@dataclass(frozen=True)
class _Chart:
    figure: Figure
    timeline: Timeline
    period: Period

    @classmethod
    def of(cls, timeline: Timeline, period: Period, known_until_s: int, width_inches: float) -> "_Chart":
        """A row is drawn only for what the patient logs."""
        ends_s, basal = np.array([period.start_s, known_until_s]), timeline.recorded_basal
        amounts = {each: own for each in AMOUNT_ROWS if len(own := period.of(timeline[each].until(known_until_s)))}
        has_boluses = is_logged(timeline[Channel.BOLUS], ends_s).any()
        # An unchanged rate needs no new record.
        has_basal = len(period.of(basal.until(known_until_s))) > 0 or (basal.until(period.start_s).value[-1:] > 0).any()
        heights = [GLUCOSE_INCHES, *[ROW_INCHES] * (len(amounts) + int(has_boluses) + int(has_basal))]
        figure = new_figure(sum(heights) + AXIS_INCHES, width_inches)
        glucose, *rows = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        _draw_readings(glucose, timeline, period)
        figure_s = (period.end_s - period.start_s) * FIGURE_INCHES / (width_inches - AXIS_INCHES)
        for channel, own in amounts.items():
            _draw_amounts(rows.pop(0), channel, own, figure_s)
        if has_boluses:
            found = on_board(timeline, known_until_s, known_until_s - period.start_s, period.end_s - known_until_s)
            _draw_level(rows.pop(0), "Insulin on\nboard, U", found.time_s, found.insulin_u.clip(min=0), None)
        if has_basal:
            changes_s = period.of(basal.until(known_until_s)).time_s
            time_s = np.array([max(period.start_s, basal.time_s[0]), *changes_s, known_until_s])
            rates = np.where(
                timeline.has_basal_ended(np.append(time_s[1:] - 1, known_until_s)), np.nan, basal.held_at(time_s)
            )
            _draw_level(rows.pop(0), "Basal\nU/h", time_s, rates, "post")
        return cls(figure, timeline, period)

    def finished(self, unit: GlucoseUnit, step_s: int) -> Figure:
        axes, (start_s, end_s) = self.figure.axes[0], self.period
        glucose_axis(axes, unit, max(VERY_HIGH_MG_DL, axes.dataLim.y1) + 15)
        # Every quarter of an hour is tried, since the clock may change within the period.
        ticks_s = np.arange(start_s + -start_s % (HOUR_S // 4), end_s + 1, HOUR_S // 4)
        ticks_s = ticks_s[self.timeline.local_s(ticks_s) % step_s == 0]
        axes.set_xticks(ticks_s, [f"{self.timeline.to_datetime(each):%H:%M}" for each in ticks_s])
        axes.set_xlim(start_s, end_s)
        for each in self.figure.axes:
            each.grid(axis="x", linewidth=0.5)
            each.tick_params("x", length=0)
        self.figure.align_ylabels()
        legend_below(self.figure, ncols=4 if self.figure.get_figwidth() > NARROW_INCHES else 2, columnspacing=1.2)
        return self.figure


def _draw_readings(axes: Axes, timeline: Timeline, period: Period) -> None:
    glucose, sticks = period.of(timeline.glucose), period.of(timeline[Channel.FINGERSTICK])
    beyond = beyond_limits(glucose.value)
    for colour, own in ((INK, ~beyond["low"] & ~beyond["high"]), (RED, beyond["low"]), (ORANGE, beyond["high"])):
        label = "Sensor" if colour == INK else None
        axes.plot(glucose.time_s[own], glucose.value[own], "o", color=colour, markersize=2.4, label=label)
    if len(sticks):
        axes.plot(sticks.time_s, sticks.value, "D", color=INK, markerfacecolor="white", label="Finger stick")


def _draw_amounts(axes: Axes, channel: Channel, amounts: Series, figure_s: float) -> None:
    title, colour, decimals = AMOUNT_ROWS[channel]
    axes.vlines(amounts.time_s, 0, amounts.value, color=colour, linewidth=3)
    for group in _groups(amounts, figure_s):
        total = f"{round(group.value.sum(), decimals):g}{SUM_MARK * (len(group) > 1)}"
        if len(group) > 1:
            axes.figure.axes[0].plot([], [], " ", label=f"{SUM_MARK} Several, added up")
        place = (group.time_s[group.value.argmax()], group.value.max())
        axes.annotate(total, place, (0, 2), textcoords="offset points", ha="center", fontsize=8.5)
    axes.set(ylim=(0, 1.6 * amounts.value.max()), yticks=[])
    axes.set_ylabel(title, fontsize=8.5)


def _groups(amounts: Series, figure_s: float) -> Iterator[Series]:
    """Amounts whose figures would overlap share one, which stands over the largest of them."""
    while len(amounts):
        is_near = np.abs(amounts.time_s - amounts.time_s[amounts.value.argmax()]) < figure_s
        yield amounts.select(is_near)
        amounts = amounts.select(~is_near)


def _draw_level(axes: Axes, title: str, time_s: np.ndarray, level: np.ndarray, step: str | None) -> None:
    axes.fill_between(time_s, level, step=step, color=BLUE, alpha=0.25, linewidth=0)  # type: ignore[arg-type]
    axes.plot(time_s, level, drawstyle=f"steps-{step}" if step else "default", color=BLUE, linewidth=1)
    top = max(round(np.nan_to_num(level).max(), 1), 0.1)
    axes.set_yticks([0, top], ["0", f"{top:g}"], fontsize=8.5)
    axes.set_ylim(0, 1.25 * top)
    axes.set_ylabel(title, fontsize=8.5)
