"""The small chart in each row of the patient list, as SVG paths. Matplotlib would take seconds for a whole ward."""

from typing import NamedTuple

import numpy as np

from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Floats
from glucofed_client.ward.assessment import RECENT_MIN
from glucofed_client.ward.registry import PatientView

BACK_MIN, AHEAD_MIN = RECENT_MIN, 60
WIDTH, HEIGHT = 126, 40
SHOWN_MG_DL = (35, 400)


class Sparkline(NamedTuple):
    """Paths of dots for the readings, of a line for the forecast, and of a band for the target range."""

    readings: str
    forecast: str
    target: str
    view_box: str = f"-2 -2 {WIDTH + 4} {HEIGHT + 4}"


def sparkline(view: PatientView) -> Sparkline:
    glucose = view.recent.glucose
    forecast = None if view.situation.unusual_insulin else view.situation.forecast
    ahead = [(each.horizon_min, each.glucose_mg_dl) for each in forecast or []]
    path = np.array([(0, glucose.value[-1]), *(each for each in ahead if each[0] <= AHEAD_MIN)])
    corners = np.array([(-BACK_MIN, AHEAD_MIN, AHEAD_MIN, -BACK_MIN), (LOW_MG_DL, LOW_MG_DL, HIGH_MG_DL, HIGH_MG_DL)])
    return Sparkline(
        "".join(f"M{point}h0" for point in _points((glucose.time_s - glucose.time_s[-1]) / MINUTE_S, glucose.value)),
        "M" + " ".join(_points(*path.T)),
        "M" + " ".join(_points(*corners)) + "z",
    )


def _points(minutes: Floats, glucose_mg_dl: Floats) -> list[str]:
    """The glucose axis is logarithmic, so that lows are easier to see."""
    across = np.interp(minutes, (-BACK_MIN, AHEAD_MIN), (0, WIDTH))
    down = np.interp(np.log(glucose_mg_dl), np.log(SHOWN_MG_DL), (HEIGHT, 0))
    return [f"{x:.1f},{y:.1f}" for x, y in zip(across.tolist(), down.tolist(), strict=True)]
