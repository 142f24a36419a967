"""The chart of how well a model warns of lows and highs."""

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from glucofed.evaluation.alerts import Alerts
from glucofed.evaluation.risks import Reliability
from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL
from glucofed.reports.figure import BLUE, GREY, ORANGE, legend_below, new_panel
from glucofed.reports.verdict import ALERT_METHODS

MIN_BAND_FORECASTS = 20
MIN_FALSE_PER_DAY_SHOWN = 3.0


def alerts_and_risks(alerts: Alerts, risks: list[Reliability]) -> dict[str, Figure]:
    figures = {"lows-found": _lows_found(alerts)} if alerts.low_events else {}
    known = [risk for risk in risks if any(band.forecasts >= MIN_BAND_FORECASTS for band in risk.bands)]
    figures |= {"stated-risks": _reliability(known, risks[0].within_min)} if known else {}
    for figure in figures.values():
        figure.axes[0].yaxis.set_major_formatter(PercentFormatter())
        figure.axes[0].grid(axis="y")
        legend_below(figure, ncols=2, columnspacing=1)
    return figures


def _lows_found(alerts: Alerts) -> Figure:
    figure, found = new_panel(3.8)
    for (name, title), colour, marker in zip(ALERT_METHODS.items(), (BLUE, GREY), "os", strict=True):
        false_per_day, lows = zip(*alerts.curves[name], strict=True)
        found.plot(false_per_day, [100 * count / alerts.low_events for count in lows], color=colour)
        score = getattr(alerts, name)
        found.plot(score.false_per_day, score.recall_percent or 0, marker, color=colour, label=title)
    found.set(title=f"Lows found, of {alerts.low_events:,}", xlabel="False alerts per day", ylim=(0, 102))
    found.set_xlim(0, max(MIN_FALSE_PER_DAY_SHOWN, 2 * alerts.model.false_per_day))
    return figure


def _reliability(risks: list[Reliability], soonest_min: int) -> Figure:
    figure, reliable = new_panel(3.8)
    reliable.plot([0, 100], [0, 100], color=GREY, linewidth=0.7, linestyle=":")
    events = {"low": (f"Under {LOW_MG_DL}", BLUE, "v"), "high": (f"Over {HIGH_MG_DL}", ORANGE, "^")}
    for risk in risks:
        title, colour, marker = events[risk.event]
        bands = [band for band in risk.bands if band.forecasts >= MIN_BAND_FORECASTS]
        reliable.plot(
            [100 * band.stated for band in bands],
            [100 * band.observed for band in bands],
            marker + ("-" if risk.within_min == soonest_min else "--"),
            color=colour,
            markersize=4,
            label=f"{title} in {risk.within_min} min",
        )
    reliable.set(title="How often it came true", xlabel="Stated risk", xlim=(0, 100), ylim=(0, 102))
    reliable.xaxis.set_major_formatter(PercentFormatter())
    return figure
