"""Filling in a page's template."""

from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode

import numpy as np
from fastapi.responses import HTMLResponse, Response
from starlette.requests import Request

from glucofed.clinical.situation import CLOCK_AHEAD, STALE_AFTER_MIN
from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL
from glucofed.records.units import MINUTE_S, GlucoseUnit
from glucofed.reports.badges import Badge, badges, lasting_badges
from glucofed.reports.rendering import with_templates_of
from glucofed.utils.arrays import Floats
from glucofed_client.records.clock import SiteClock
from glucofed_client.ward.assessment import RECENT_MIN
from glucofed_client.ward.registry import PatientView

PAGES = with_templates_of("glucofed_client.ward.pages")
BACK_MIN, AHEAD_MIN = RECENT_MIN, 60
WIDTH, HEIGHT = 126, 40
SHOWN_MG_DL = (35, 400)


def address(path: str, **query: object) -> str:
    """Whatever is None is left out."""
    given = {name: value for name, value in query.items() if value is not None}
    return f"{path}?{urlencode(given, quote_via=quote)}" if given else path


@dataclass(frozen=True)
class Renderer:
    unit: GlucoseUnit
    clock: SiteClock

    def page(self, request: Request, name: str, status: int = 200, **content: Any) -> Response:
        now = self.clock.now()
        common = {
            "user": request.state.visit.caller,
            "unit": self.unit,
            "zone": self.clock.zone,
            "made": now,
            "synthetic": False,
            "address": address,
            "badges_of": partial(_badges_of, unit=self.unit, now=now),
            "sparkline": _sparkline,
            "clock_ahead": CLOCK_AHEAD,
            "stale_after_min": STALE_AFTER_MIN,
        }
        return HTMLResponse(PAGES.get_template(name).render(common | content), status)

    def patient_page(
        self, request: Request, name: str, view: PatientView, status: int = 200, **content: Any
    ) -> Response:
        """The title has no label, since a browser keeps titles in its history."""
        about = {
            "title": view.recent.patient,
            "synthetic": view.recent.synthetic,
            "view": view,
            "now": view.situation,
        }
        return self.page(request, name, status, **about, **content)


def _badges_of(view: PatientView, unit: GlucoseUnit, now: datetime) -> list[Badge]:
    if view.situation.status == "live":
        return badges(view.situation, unit, now.date())
    return lasting_badges(view.warned, unit, now)


class Sparkline(NamedTuple):
    """SVG paths of dots for the readings, of a line for the forecast, and of a band for the target range."""

    readings: str
    forecast: str
    target: str
    view_box: str = f"-2 -2 {WIDTH + 4} {HEIGHT + 4}"


def _sparkline(view: PatientView) -> Sparkline:
    """The small chart in each row of the patient list. Matplotlib would take seconds for a whole ward."""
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
