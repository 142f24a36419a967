"""Filling in a page's template."""

from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any
from urllib.parse import quote, urlencode

from fastapi.responses import HTMLResponse, Response
from jinja2 import ChoiceLoader, PackageLoader
from starlette.requests import Request

from glucofed.clinical.situation import CLOCK_AHEAD, STALE_AFTER_MIN
from glucofed.records.units import GlucoseUnit
from glucofed.reports.badges import Badge, badges, lasting_badges
from glucofed.reports.rendering import TEMPLATES
from glucofed_client.records.clock import SiteClock
from glucofed_client.ward.pages.sparkline import sparkline
from glucofed_client.ward.registry import PatientView

PAGES = TEMPLATES.overlay(
    loader=ChoiceLoader([PackageLoader("glucofed_client.ward.pages"), PackageLoader("glucofed.reports")])
)


def address(path: str, **query: object) -> str:
    return f"{path}?{urlencode(query, quote_via=quote)}"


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
            "sparkline": sparkline,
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
