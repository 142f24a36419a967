"""The review's page, its download, and its forms."""

import hashlib
import re
from collections.abc import Mapping
from itertools import groupby
from typing import Any

from fastapi import APIRouter, Depends, Request
from fastapi.responses import RedirectResponse, Response
from pydantic import AwareDatetime

from glucofed.clinical.triage import Limits
from glucofed.errors import GlucofedError
from glucofed.records.timeline import SYNTHETIC_PREFIX
from glucofed_client.storage.review import LimitsChangedError
from glucofed_client.ward.api import CsvResponse
from glucofed_client.ward.pages.rendering import Renderer, address
from glucofed_client.ward.pages.saving import SAVE_AGAIN, editor
from glucofed_client.ward.review.listing import DEFAULT_DAYS, PERIODS_DAYS, Days, WeeklyReview
from glucofed_client.ward.review.table import as_csv
from glucofed_client.ward.review.wording import GROUP_NAMES, cells, rules
from glucofed_client.ward.visit import CheckedCaller, Form, checked_caller

REVIEW = "/review"
PERCENT = re.compile(r"\s*(\d{1,3}|\d{0,3}[.,]\d{1,2})\s*%?\s*")


def routes(review: WeeklyReview, renderer: Renderer) -> APIRouter:
    router = APIRouter(prefix=REVIEW, include_in_schema=False, dependencies=[Depends(checked_caller)])
    site, unit, for_editors = review.site, renderer.unit, [Depends(editor)]
    words: dict[str, Any] = {"names": GROUP_NAMES, "rules": rules(unit), "defaults": Limits()}

    @router.get("")
    def view_review(request: Request, days: Days = DEFAULT_DAYS) -> Response:
        listing = review.now(days)
        request.state.visit.patients = listing.patients
        by_group = groupby(listing.triaged, lambda row: row.triage and row.triage.group)
        return renderer.page(
            request,
            "review.html",
            title="review",
            synthetic=listing.synthetic,
            listing=listing,
            groups={group: list(rows) for group, rows in by_group},
            periods_days=PERIODS_DAYS,
            cells=cells,
            anchor=_anchor,
            **words,
        )

    @router.get(".csv")
    def download_review(request: Request, days: Days = DEFAULT_DAYS) -> Response:
        listing = review.now(days)
        request.state.visit.patients = listing.patients
        name = f"{SYNTHETIC_PREFIX * listing.synthetic}review-{listing.end:%Y-%m-%d}-{days}-days.csv"
        return CsvResponse(as_csv(listing, unit), headers={"content-disposition": f'attachment; filename="{name}"'})

    @router.post("/mark", dependencies=for_editors)
    def mark_as_reviewed(id: str, caller: CheckedCaller, days: Days = DEFAULT_DAYS) -> Response:
        review.patients.state(id)
        site.reviewed.mark(id, review.mark_by(caller.actor.who))
        return _back(days, _anchor(id))

    @router.post("/unmark", dependencies=for_editors)
    def undo_reviewed_mark(id: str, time: AwareDatetime, days: Days = DEFAULT_DAYS) -> Response:
        review.patients.state(id)
        site.reviewed.undo(id, time)
        return _back(days, _anchor(id))

    def limits_page(
        request: Request, days: int, typed: Mapping[str, str], fault: GlucofedError | None = None
    ) -> Response:
        """After a conflict, the form has the limits in force, but for those that this person had changed."""
        clinic, is_conflict = site.review_limits.read(), isinstance(fault, LimitsChangedError)
        in_force = {name: f"{limit:g}" for name, limit in clinic.limits}
        seen = {f"seen_{name}": limit for name, limit in in_force.items()}
        if is_conflict:
            typed = {name: typed[name] for name in in_force if typed.get(name) not in (None, typed.get(f"seen_{name}"))}
        typed = {**in_force, **seen, **typed}
        status = 409 if is_conflict else 422 if fault else 200
        content = {"days": days, "clinic": clinic, "typed": typed, "fault": fault, "is_conflict": is_conflict}
        return renderer.page(request, "review_limits.html", status, title="limits of the review", **content, **words)

    @router.get("/limits", dependencies=for_editors)
    def open_review_limits(request: Request, days: Days = DEFAULT_DAYS) -> Response:
        unsaved = request.state.visit.unsaved
        return limits_page(request, days, unsaved or {}, unsaved and GlucofedError(f"Nothing was saved. {SAVE_AGAIN}"))

    @router.post("/limits", dependencies=for_editors)
    def set_review_limits(request: Request, form: Form, caller: CheckedCaller, days: Days = DEFAULT_DAYS) -> Response:
        try:
            limits = Limits() if "defaults" in form else _read_limits(form)
            before = site.review_limits.change(_read_limits(form, "seen_"), limits, review.mark_by(caller.actor.who))
        except GlucofedError as error:
            return limits_page(request, days, form, error)
        changes = [
            f"{name} from {old:g} to {dict(limits)[name]:g}" for name, old in before if old != dict(limits)[name]
        ]
        request.state.visit.action += f": {', '.join(changes) or 'no change'}"
        return _back(days)

    return router


def _back(days: int, anchor: str = "") -> Response:
    return RedirectResponse(f"{address(REVIEW, days=days)}#{anchor}".removesuffix("#"), 303)


def _anchor(patient: str) -> str:
    """Of the patient's row. An id may hold any character."""
    return f"row-{hashlib.sha256(patient.encode()).hexdigest()[:12]}"


def _read_limits(form: Mapping[str, str], prefix: str = "") -> Limits:
    limits = {}
    for name in Limits.model_fields:
        number = PERCENT.fullmatch(form.get(prefix + name, ""))
        if number is None or float(number[1].replace(",", ".")) > 100:
            raise GlucofedError(
                f"The limit for “{GROUP_NAMES[name]}” must be a number from 0 to 100, with at most two decimals."
            )
        limits[name] = float(number[1].replace(",", "."))
    return Limits(**limits)
