"""The routes for the ward's staff. No page has a script."""

from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any
from urllib.parse import parse_qs, quote

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse, RedirectResponse, Response
from jinja2 import ChoiceLoader, PackageLoader

from glucofed.clinical.glycaemia import MIN_DAYS, glycaemia
from glucofed.clinical.review import ReportScope, review
from glucofed.clinical.situation import STALE_AFTER_MIN, high_ketones
from glucofed.records.units import GlucoseUnit
from glucofed.reports import patient_charts as charts
from glucofed.reports.patient import render_patient
from glucofed.reports.rendering import TEMPLATES
from glucofed_client.adoption import listing
from glucofed_client.ward.access import Access
from glucofed_client.ward.audit_summary import federation_status
from glucofed_client.ward.guard import SIGN_IN, SIGN_OUT
from glucofed_client.ward.registry import PatientRegistry
from glucofed_client.ward.sparkline import sparkline

REPORT_DAYS = 90
PAGES = TEMPLATES.overlay(
    loader=ChoiceLoader([PackageLoader("glucofed_client.ward"), PackageLoader("glucofed.reports")])
)


def routes(registry: PatientRegistry, access: Access, unit: GlucoseUnit) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    def staff_page(name: str, **content: Any) -> Response:
        return page(name, unit=unit, zone=registry.zone, made=datetime.now(UTC).astimezone(registry.zone), **content)

    @router.get(SIGN_IN)
    def sign_in_form() -> Response:
        return page("sign_in.html", title="sign in", was_wrong=False)

    @router.post(SIGN_IN)
    async def sign_in(request: Request) -> Response:
        form = parse_qs((await request.body()).decode(errors="replace"))
        if not access.is_token(form.get("token", [""])[0]):
            return page("sign_in.html", 401, title="sign in", was_wrong=True)
        access.sign_in(request, response := RedirectResponse("/", 303))
        return response

    @router.post(SIGN_OUT)
    async def sign_out(request: Request) -> Response:
        access.sign_out(request, response := RedirectResponse(SIGN_IN, 303))
        return response

    @router.get("/")
    def ward() -> Response:
        views = registry.views()
        synthetic = {view.timeline.synthetic for view in views} == {True}
        return staff_page("ward.html", title="patients", synthetic=synthetic, views=views, left_out=registry.left_out)

    @router.get("/patient")
    def patient(id: str) -> Response:
        view, recent = registry.view(id), {}
        if len(view.timeline.glucose):
            period = view.timeline.last_days(MIN_DAYS)
            summary = glycaemia(period)
            drawings = {
                "course": partial(charts.course, period, view.situation, unit),
                "profile": partial(charts.profile, summary, unit),
            }
            pictures = {name: charts.picture(draw, period.synthetic) for name, draw in drawings.items()}
            recent = {"summary": summary, "ketones": high_ketones(period), "pictures": pictures}
        return staff_page(
            "ward_patient.html",
            title=id,
            synthetic=view.timeline.synthetic,
            now=view.situation,
            problem=registry.left_out.get(id),
            **recent,
        )

    @router.get("/report")
    def report(id: str) -> Response:
        view = registry.view(id)
        found = review(view.model, view.situation.model == "starter", view.timeline, ReportScope(days=REPORT_DAYS))
        # The forecast is the ward's. The track record is the delivered model's, since a refreshed one saw those days.
        return HTMLResponse(render_patient(replace(found, situation=view.assessed), unit))

    @router.get("/federation")
    def federation() -> Response:
        return staff_page(
            "federation.html", title="federation", federation=federation_status(registry.site), listing=listing
        )

    return router


def page(name: str, status: int = 200, **content: Any) -> Response:
    helpers = {
        "synthetic": False,
        "in_url": partial(quote, safe=""),
        "sparkline": sparkline,
        "stale_after_min": STALE_AFTER_MIN,
    }
    return HTMLResponse(PAGES.get_template(name).render(helpers | content), status)
