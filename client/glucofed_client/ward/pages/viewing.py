"""The pages that only show. Those with charts import Matplotlib when first asked for, since it is slow and large."""

import datetime
import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from fastapi import APIRouter, Depends, Request
from fastapi.responses import Response

from glucofed.clinical.glycaemia import MIN_DAYS
from glucofed.clinical.needs import high_ketones
from glucofed.clinical.review import ReportScope, review
from glucofed.errors import GlucofedError
from glucofed.reports.badges import tonight_of
from glucofed_client.adoption import listing
from glucofed_client.reporting.audit_summary import federation_status
from glucofed_client.ward.assessment import with_latest_intakes
from glucofed_client.ward.changes import Merged, merged_records, past_changes
from glucofed_client.ward.pages.day import ONE_DAY, Day
from glucofed_client.ward.pages.kinds import kinds_in
from glucofed_client.ward.pages.matching import matches
from glucofed_client.ward.pages.rendering import Renderer
from glucofed_client.ward.pages.searches import Searches, without_search
from glucofed_client.ward.registry import PatientRegistry, PatientView
from glucofed_client.ward.visit import WARD, Form, checked_caller

SEARCH = "/search"
Sort = Literal["night"] | None
REPORT_PERIODS_DAYS = (7, 14, 30, 90)
ONE_MINUTE = datetime.timedelta(minutes=1)


def routes(registry: PatientRegistry, renderer: Renderer) -> APIRouter:
    router, unit = APIRouter(include_in_schema=False, dependencies=[Depends(checked_caller)]), renderer.unit
    searches = Searches(beside=("sort",))

    @router.post(WARD)
    def search_ward(request: Request, form: Form) -> Response:
        return searches.start(request, form)

    @router.get(SEARCH)
    def open_search(request: Request, search: str | None = None, sort: Sort = None) -> Response:
        typed = searches.fields(request)
        if typed is None:
            return without_search(request)
        return renderer.page(request, "search.html", title="search", search=typed["search"], key=search, sort=sort)

    @router.get(WARD)
    def view_ward(request: Request, search: str | None = None, sort: Sort = None) -> Response:
        typed = searches.fields(request)
        if typed is None:
            return without_search(request)
        every, found, hidden = registry.views(), list[PatientView](), list[PatientView]()
        for view in every:
            (found if matches(typed["search"], view.recent.patient, view.details.label) else hidden).append(view)
        failing = registry.follower.failing()
        request.state.visit.patients = [*(view.recent.patient for view in found), *failing]
        return renderer.page(
            request,
            "ward.html",
            title="patients",
            synthetic={view.recent.synthetic for view in every} == {True},
            views=found,
            in_order=sorted(found, key=_night_rank) if sort else found,
            hidden=[view.situation for view in hidden],
            search=typed["search"],
            key=search,
            sort=sort,
            left_out=registry.patients.left_out(),
            failing=failing,
        )

    @router.get("/patient")
    def view_patient(request: Request, id: str) -> Response:
        from glucofed.reports import course_charts, patient_charts

        view, recent = registry.view(id), dict[str, Any]()
        if summary := view.assessment.glycaemia:
            period = view.timeline.last_days(MIN_DAYS)
            drawings = {
                "course": partial(course_charts.course, with_latest_intakes(view.timeline), view.situation, unit),
                "profile": partial(patient_charts.profile, summary, unit),
            }
            pictures = {name: patient_charts.picture(draw, period.synthetic) for name, draw in drawings.items()}
            recent = {"summary": summary, "ketones": high_ketones(period), "pictures": pictures}
        return renderer.patient_page(
            request,
            "patient_now.html",
            view,
            problem=registry.patients.left_out().get(id),
            merged=[
                copy for copy in _notable(merged_records(view.record)) if registry.clock.now() - copy.time < ONE_DAY
            ],
            kinds=kinds_in(unit),
            feed=registry.follower.failing().get(id),
            **recent,
        )

    @router.get("/day")
    def view_day(request: Request, id: str, date: datetime.date | None = None, saved: bool = False) -> Response:
        from glucofed.reports import course_charts, patient_charts

        view = registry.view(id)
        day = Day.of(view.timeline, date)
        forecasts = registry.hourly_forecasts(view.timeline, *day.period)
        merged = [
            copy for copy in merged_records(view.record) if day.date in (copy.time.date(), copy.counted_at.date())
        ]
        changes = past_changes(registry.site.posted, view.record)
        draw = partial(course_charts.day, view.timeline, day.period, forecasts, unit)
        return renderer.patient_page(
            request,
            "patient_day.html",
            view,
            day=day,
            pictures={"day": patient_charts.picture(draw, view.recent.synthetic)} if day.has_records else {},
            forecasts=day.forecast_rows(forecasts) if forecasts else [],
            changes=[change for change in changes if change.time and change.time.date() == day.date],
            merged=_notable(merged),
            also_merged=[copy for copy in merged if not _notable([copy])],
            problem=registry.patients.left_out().get(id),
            kinds=kinds_in(unit),
            saved=saved,
        )

    @router.get("/report")
    def view_report(request: Request, id: str, days: int = REPORT_PERIODS_DAYS[-1]) -> Response:
        from glucofed.reports.patient import report_content

        if days not in REPORT_PERIODS_DAYS:
            raise GlucofedError("A report covers 7, 14, 30 or 90 days. Choose one of these.")
        view = registry.view(id)
        timeline, is_starter = with_latest_intakes(view.timeline), view.situation.model == "starter"
        found = review(view.model, is_starter, timeline, ReportScope(days=days))
        # The forecast is the ward's. The track record is the delivered model's, since a refreshed one saw those days.
        content = report_content(replace(found, situation=view.assessment.situation), unit)
        content |= {"label": view.details.label, "days": days, "periods_days": REPORT_PERIODS_DAYS}
        return renderer.page(request, "patient_report.html", **content)

    @router.get("/federation")
    def view_federation(request: Request) -> Response:
        if status := federation_status(registry.site):
            request.state.visit.patients = [model.patient for model in status.models if model.patient]
        return renderer.page(request, "federation.html", title="federation", federation=status, listing=listing)

    return router


def _notable(merged: list[Merged]) -> list[Merged]:
    """A device that reaches the site by two ways has a copy of every dose, and those are not called out."""
    return [
        copy
        for copy in merged
        if copy.source == "entered" or (copy.source == "posted" and abs(copy.time - copy.counted_at) >= ONE_MINUTE)
    ]


def _night_rank(view: PatientView) -> float:
    """A risk that cannot be relied on comes first, since it may be any. Patients without one come last."""
    tonight, risk = tonight_of(view.situation), view.situation.night_low_risk
    if tonight is None or risk is None:
        return math.inf
    return -risk if tonight.is_reliable else -math.inf
