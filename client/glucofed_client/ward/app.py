"""The FastAPI application: the API, its OpenAPI page and the ward's pages, behind the guard."""

from collections import Counter
from importlib.metadata import version

from fastapi import Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import Response
from fastapi_offline import FastAPIOffline

from glucofed.errors import GlucofedError
from glucofed.records.units import GlucoseUnit
from glucofed.utils.notices import RESEARCH_NOTICE
from glucofed_client.storage.access_log import AccessLog
from glucofed_client.ward import api, guard, monitoring
from glucofed_client.ward.access import Access
from glucofed_client.ward.fhir import receiver
from glucofed_client.ward.guard import API, DOCS, DOCS_FILES, SCHEMA, Guard
from glucofed_client.ward.pages import forms, signing_in, viewing
from glucofed_client.ward.pages.rendering import Renderer
from glucofed_client.ward.registry import PatientRegistry


def build_app(
    registry: PatientRegistry,
    access: Access,
    log: AccessLog,
    unit: GlucoseUnit,
    identifier_system: str | None,
    checks: monitoring.Checks,
) -> Guard:
    renderer, answers = Renderer(unit, registry.clock), Counter[int]()

    def refusal(request: Request, error: Exception) -> Response:
        if request.scope["path"].startswith(API):
            return api.refusal(request, error)
        if request.scope["path"].startswith(guard.FHIR):
            return guard.refusal(request, api.status_of(error), str(error))
        cause = str(error) if isinstance(error, GlucofedError) else "This address is not complete, or is misspelt."
        return renderer.page(request, "refusal.html", api.status_of(error), title="not available", cause=cause)

    app = FastAPIOffline(
        title="glucofed site",
        version=version("glucofed"),
        description=f"**{RESEARCH_NOTICE}** Post readings and get glucose forecasts. This API runs at the hospital.",
        docs_url=DOCS,
        redoc_url=None,
        openapi_url=SCHEMA,
        static_url=DOCS_FILES,
        # Otherwise Swagger UI would send the schema's address to an external validator.
        swagger_ui_parameters={"validatorUrl": None},
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers=dict.fromkeys((GlucofedError, RequestValidationError), refusal),
    )
    app.include_router(api.routes(registry, identifier_system))
    app.include_router(receiver.routes(registry, identifier_system))
    app.include_router(monitoring.routes(registry, checks, answers))
    app.include_router(signing_in.routes(access, renderer))
    app.include_router(viewing.routes(registry, log, renderer))
    app.include_router(forms.routes(registry, renderer))
    return Guard(app, access, log, answers)
