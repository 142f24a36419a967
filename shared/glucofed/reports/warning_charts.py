"""The chart of how well a model warns of lows and highs."""

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from glucofed.evaluation.alerts import Alerts
from glucofed.evaluation.risks import Reliability
from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL
from glucofed.reports.figure import BLUE, GREY, ORANGE, new_figure
from glucofed.reports.verdict import ALERT_METHODS

MIN_BAND_FORECASTS = 20
MIN_FALSE_PER_DAY_SHOWN = 3.0


def alerts_and_risks(alerts: Alerts, risks: list[Reliability]) -> Figure:
    figure = new_figure(3.8)
    found, reliable = figure.subplots(1, 2)
    for (name, title), colour, marker in zip(ALERT_METHODS.items(), (BLUE, GREY), "os", strict=True):
        false_per_day, lows = zip(*alerts.curves[name], strict=True)
        found.plot(false_per_day, [100 * count / max(alerts.low_events, 1) for count in lows], color=colour)
        score = getattr(alerts, name)
        found.plot(score.false_per_day, score.recall_percent or 0, marker, color=colour, label=title)
    found.set(title=f"Lows found, of {alerts.low_events:,}", xlabel="False alerts per day", ylim=(0, 102))
    found.set_xlim(0, max(MIN_FALSE_PER_DAY_SHOWN, 2 * alerts.model.false_per_day))

    reliable.plot([0, 100], [0, 100], color=GREY, linewidth=0.7, linestyle=":")
    events = {"low": (f"Under {LOW_MG_DL}", BLUE, "v"), "high": (f"Over {HIGH_MG_DL}", ORANGE, "^")}
    for risk in risks:
        title, colour, marker = events[risk.event]
        bands = [band for band in risk.bands if band.forecasts >= MIN_BAND_FORECASTS]
        reliable.plot(
            [100 * band.stated for band in bands],
            [100 * band.observed for band in bands],
            marker + ("-" if risk.within_min == risks[0].within_min else "--"),
            color=colour,
            markersize=4,
            label=f"{title} within {risk.within_min} min",
        )
    reliable.set(title="How often it came true", xlabel="Stated risk", xlim=(0, 100), ylim=(0, 102))
    reliable.xaxis.set_major_formatter(PercentFormatter())
    for axes, corner in ((found, "lower right"), (reliable, "upper left")):
        axes.yaxis.set_major_formatter(PercentFormatter())
        axes.grid(axis="y")
        axes.legend(loc=corner)
    return figure
