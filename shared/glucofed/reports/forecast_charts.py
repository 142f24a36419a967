"""Charts of single forecasts against real readings: error grids, and whole days."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba_array
from matplotlib.dates import DateFormatter, HourLocator
from matplotlib.figure import Figure

from glucofed.evaluation.grids import ZONES, clarke_zones, dts_zones, parkes_zones
from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL
from glucofed.records.timeline import MAX_GAP_MIN
from glucofed.reports.detail import DAY_HORIZON_MIN, GRID_HORIZONS_MIN, PatientDetail
from glucofed.reports.figure import BLUE, INK, MUTED, legend_below, new_panel
from glucofed.reports.score_charts import short_name

GRID_TOP_MG_DL = 450
GRID_TICKS = range(0, GRID_TOP_MG_DL, 100)
ZONE_SHADES = ("#ffffff", "#eef1f4", "#fdf0d5", "#fadcc4", "#f3c0bd")
PALETTE = np.round(255 * to_rgba_array([*ZONE_SHADES, MUTED])).astype(np.uint8)
GRID_PIXELS = 600
# Each grid's rule, and the points (reference, forecast) at which its zones are lettered.
GRIDS = {
    "Clarke": (
        clarke_zones,
        ((425, 425), (333, 425), (425, 260), (160, 425), (165, 15), (30, 130), (425, 125), (30, 425), (425, 30)),
    ),
    "Parkes": (
        parkes_zones,
        ((425, 425), (260, 425), (425, 260), (155, 425), (425, 150), (76, 425), (425, 40), (20, 425)),
    ),
    "DTS": (
        dts_zones,
        ((425, 425), (300, 425), (425, 280), (208, 425), (425, 180), (145, 425), (425, 117), (55, 425), (425, 45)),
    ),
}


def error_grids(details: Sequence[PatientDetail]) -> dict[str, Figure]:
    """Zones are drawn from the same functions that score them."""
    points = [np.concatenate(each) for each in zip(*(detail.grid_points for detail in details), strict=True)]
    reference, forecast = np.meshgrid(*[np.linspace(0.25, GRID_TOP_MG_DL, GRID_PIXELS)] * 2)
    figures = {}
    for name, (zones_of, letters) in GRIDS.items():
        zones = zones_of(reference, forecast)
        on_border = (np.diff(zones, axis=0, append=zones[-1:]) != 0) | (np.diff(zones, append=zones[:, -1:]) != 0)
        picture = PALETTE[np.where(on_border, -1, zones)]
        for horizon, shown in zip(GRID_HORIZONS_MIN, points, strict=True):
            figure, axes = new_panel(4.3)
            figures[f"{name.lower()}-grid-{horizon}-min"] = figure
            axes.imshow(picture, origin="lower", extent=(0, GRID_TOP_MG_DL) * 2, interpolation="none")
            axes.scatter(shown[:, 0], shown[:, 1], s=3, color=BLUE, alpha=0.3, linewidths=0, rasterized=True)
            for (x, y), zone in zip(letters, zones_of(*np.array(letters, float).T), strict=True):
                axes.text(x, y, ZONES[zone], ha="center", va="center", fontweight="bold")
            axes.set(title=f"{name} grid, {horizon} minutes ahead", xlabel="Reading, mg/dL", ylabel="Forecast, mg/dL")
            axes.set(xlim=(0, GRID_TOP_MG_DL), ylim=(0, GRID_TOP_MG_DL), xticks=GRID_TICKS, yticks=GRID_TICKS)
    return figures


def days(shown: Mapping[str, PatientDetail]) -> dict[str, Figure]:
    """Draw one day for each patient. The keys say why each patient is shown."""
    panels = [new_panel(3.2) for _ in shown]
    for (figure, axes), (reason, detail) in zip(panels, shown.items(), strict=True):
        forecasts, readings = detail.day()
        day, midnight = _broken_at_gaps(forecasts[["forecast", "lower", "upper"]]), forecasts.index[0].normalize()
        for bound in (LOW_MG_DL, HIGH_MG_DL):
            axes.axhline(bound, color=MUTED, linewidth=0.7, linestyle=":")
        axes.fill_between(day.index, day.lower, day.upper, color=BLUE, alpha=0.14, linewidth=0, label="90% interval")
        axes.plot(day.index, day.forecast, color=BLUE, label=f"Forecast {DAY_HORIZON_MIN} min earlier")
        axes.plot(readings.index, readings, ".", color=INK, markersize=3.5, label="Reading")
        axes.set(title=f"{short_name(detail.name)}\n{midnight:%Y-%m-%d} ({reason})", ylabel="mg/dL")
        axes.set_xlim(midnight, midnight + pd.Timedelta(days=1))
        axes.xaxis.set(major_locator=HourLocator(range(0, 24, 6)), major_formatter=DateFormatter("%H:%M"))
        legend_below(figure, ncols=2)
    return {f"day-{reason.replace(' ', '-')}": figure for reason, (figure, _) in zip(shown, panels, strict=True)}


def _broken_at_gaps(rows: pd.DataFrame) -> pd.DataFrame:
    """Insert an empty row in each gap, so that no line is drawn where nothing was forecast."""
    times = pd.DatetimeIndex(rows.index)
    after_gap = times[times.to_series().diff() > pd.Timedelta(minutes=MAX_GAP_MIN)]
    blanks = pd.DataFrame(np.nan, after_gap - pd.Timedelta(minutes=1), rows.columns)
    return pd.concat([rows, blanks]).sort_index()
