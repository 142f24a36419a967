"""The access log's page."""

import re
from collections.abc import Mapping
from datetime import date, datetime, time
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import Response

from glucofed.errors import GlucofedError
from glucofed_client.records.clock import SiteClock
from glucofed_client.storage.access_log import AccessLog, Selection
from glucofed_client.ward.pages.kinds import kinds_in
from glucofed_client.ward.pages.matching import matches
from glucofed_client.ward.pages.rendering import Renderer
from glucofed_client.ward.pages.searches import Searches, with_same_search, without_search
from glucofed_client.ward.registry import PatientRegistry
from glucofed_client.ward.visit import ACCESS_LOG, CheckedCaller, ForbiddenError, Form, checked_caller

ROWS = 100
FILTERS = ("search", "who", "action", "from", "to")


def routes(registry: PatientRegistry, log: AccessLog, renderer: Renderer) -> APIRouter:
    router = APIRouter(include_in_schema=False, dependencies=[Depends(checked_caller), Depends(_administrator)])
    searches = Searches(FILTERS, beside=("before",))
    names = {"label": "Label"} | {column: kind.name for column, kind in kinds_in(renderer.unit).items()}

    def label(patient: str) -> str | None:
        return registry.patients.record(patient).posted.details.label

    def selection(typed: Mapping[str, str]) -> Selection:
        words, patients = typed["search"], None
        if words:
            labels = {state.record.patient: state.record.posted.details.label for state in registry.patients.states()}
            known = dict.fromkeys(log.patients()) | labels
            # The log knows an erased patient only by their whole id.
            patients = {words, *(patient for patient, label in known.items() if matches(words, patient, label))}
        actions = [action for action in log.actions() if _kind_of(action) == typed["action"]]
        period = _period_s(typed["from"], typed["to"], registry.clock)
        return Selection(patients, typed["who"] or None, actions if typed["action"] else None, *period)

    @router.post(ACCESS_LOG)
    def search_access_log(request: Request, form: Form) -> Response:
        return searches.start(request, form)

    @router.get(ACCESS_LOG)
    def view_access_log(request: Request, before: Annotated[int | None, Query(gt=0, lt=2**62)] = None) -> Response:
        typed, fault = searches.fields(request), None
        if typed is None:
            return without_search(request)
        try:
            found = log.folds(selection(typed), before, ROWS + 1)
        except _DateError as error:
            found, fault = [], error
        folds = found[:ROWS]
        shown = request.state.visit.patients = list({name for fold in folds for name in fold.named if name})
        return renderer.page(
            request,
            "access_log.html",
            title="access log",
            typed=typed,
            fault=fault,
            people=log.people(),
            actions={_kind_of(action) for action in log.actions()},
            folds=folds,
            labels={patient: label(patient) for patient in shown},
            names=names,
            moment=registry.clock.moment,
            newest=before and with_same_search(request),
            older=len(found) > ROWS and with_same_search(request, before=folds[-1].number),
        )

    return router


class _DateError(GlucofedError):
    pass


async def _administrator(caller: CheckedCaller) -> None:
    if caller.role != "admin":
        raise ForbiddenError("Only an administrator may read the access log.")


def _kind_of(action: str) -> str:
    """Without its particulars, such as the name of a token that was added."""
    return re.sub(r"((?<= token) |: ).*", "", action).capitalize()


def _period_s(first: str, last: str, clock: SiteClock) -> tuple[float | None, float | None]:
    """From the start of the first day to the end of the last, by the site's clock."""
    try:
        start_s, end_s = (
            datetime.combine(date.fromisoformat(day), moment, clock.zone).timestamp() if day else None
            for day, moment in ((first, time.min), (last, time.max.replace(fold=1)))
        )
    except (ValueError, OverflowError):
        raise _DateError("Give each day as 2024-03-31.") from None
    if start_s and end_s and start_s > end_s:
        raise _DateError("The first day lies after the last.")
    return start_s, end_s
