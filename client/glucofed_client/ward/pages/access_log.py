"""The access log's page."""

from itertools import islice

from fastapi import APIRouter, Depends, Request
from fastapi.responses import Response

from glucofed_client.storage.access_log import AccessLog
from glucofed_client.ward.pages.rendering import Renderer
from glucofed_client.ward.pages.searches import Searches, without_search
from glucofed_client.ward.registry import PatientRegistry
from glucofed_client.ward.visit import ACCESS_LOG, CheckedCaller, ForbiddenError, Form, checked_caller

LISTED_ACCESSES = 200


def routes(registry: PatientRegistry, log: AccessLog, renderer: Renderer) -> APIRouter:
    router, searches = APIRouter(include_in_schema=False, dependencies=[Depends(checked_caller)]), Searches()

    @router.post(ACCESS_LOG, dependencies=[Depends(_administrator)])
    def search_access_log(request: Request, form: Form) -> Response:
        return searches.start(request, form)

    @router.get(ACCESS_LOG, dependencies=[Depends(_administrator)])
    def view_access_log(request: Request) -> Response:
        patient = searches.words(request)
        if patient is None:
            return without_search(request)
        entries = list(islice(log.entries(patient or None, newest_first=True), LISTED_ACCESSES))
        request.state.visit.patients = list({each.patients[0] for each in entries if len(each.patients) == 1} - {None})
        return renderer.page(request, "access_log.html", title="access log", entries=entries, patient=patient)

    return router


async def _administrator(caller: CheckedCaller) -> None:
    if caller.role != "admin":
        raise ForbiddenError("Only an administrator may read the access log.")
