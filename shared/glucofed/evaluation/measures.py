"""The measures that the papers use, for one model and one patient."""

import numpy as np

from glucofed.evaluation.grids import GRIDS, ZONES, zone_percent
from glucofed.features.windows import HORIZONS_MIN, Windows
from glucofed.models.accuracy import mae, mard_percent, rmse
from glucofed.models.horizons import well_covered
from glucofed.utils.arrays import Floats

MEASURES = (
    *("rmse", "mse", "mae", "mape_percent", "mard_percent", "r2", "correlation", "fit", "time_gain_min"),
    *("path_rmse", "path_mape_percent"),
    *(f"{grid}_{zone.lower()}_percent" for grid in GRIDS for zone in ZONES),
)


def measures(path_mg_dl: Floats, windows: Windows, horizon_min: int) -> dict[str, float]:
    """The measures at the horizon. Those named `path_` cover all points up to it. An undefined one is NaN."""
    reached = horizon_min >= HORIZONS_MIN
    path, readings = path_mg_dl[:, reached], windows.actual_mg_dl[:, reached].astype(np.float64)
    known = np.isfinite(readings[:, -1])
    if not known.any():
        return dict.fromkeys(MEASURES, np.nan)
    forecast, actual = path[known, -1], readings[known, -1]
    error, deviation = forecast - actual, actual - actual.mean()
    known_path = np.isfinite(readings)
    absolute, relative_percent = mae(actual, forecast), mard_percent(actual, forecast)
    with np.errstate(divide="ignore", invalid="ignore"):
        figures = {
            "rmse": rmse(actual, forecast),
            "mse": np.mean(error**2),
            "mae": absolute,
            "mape_percent": relative_percent,
            "mard_percent": relative_percent,
            "r2": 1 - np.mean(error**2) / actual.var(),
            "correlation": np.mean((forecast - forecast.mean()) * deviation) / (forecast.std() * actual.std()),
            "fit": 1 - absolute / np.abs(deviation).mean(),
            "time_gain_min": _time_gain_min(forecast, np.column_stack([windows.now_mg_dl, readings])[known]),
            "path_rmse": rmse(readings[known_path], path[known_path]),
            "path_mape_percent": mard_percent(readings[known_path], path[known_path]),
        }
    for grid, zones in GRIDS.items():
        shares = zip(ZONES, zone_percent(zones(actual, forecast)), strict=True)
        figures |= {f"{grid}_{zone.lower()}_percent": share for zone, share in shares}
    return {name: float(figure) if np.isfinite(figure) else np.nan for name, figure in figures.items()}


def _time_gain_min(forecast: Floats, readings: Floats) -> float:
    """The horizon minus the forecast's delay: the time after the origin whose readings it matches best."""
    covered = well_covered(np.isfinite(readings).sum(axis=0))
    whole = np.isfinite(readings[:, covered]).all(axis=1)
    if not whole.any():
        return np.nan
    errors = np.square(readings[whole][:, covered] - forecast[whole, None]).mean(axis=0)
    return float(np.append(0, HORIZONS_MIN)[: len(covered)][covered][errors.argmin()])
