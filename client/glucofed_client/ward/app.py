"""The FastAPI application: the API, its OpenAPI page and the ward's pages, behind the guard."""

from importlib.metadata import version

from fastapi import Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import Response
from fastapi_offline import FastAPIOffline

from glucofed.errors import GlucofedError
from glucofed.records.units import GlucoseUnit
from glucofed.utils.notices import RESEARCH_NOTICE
from glucofed_client.ward import api, pages
from glucofed_client.ward.access import Access
from glucofed_client.ward.guard import API, DOCS, DOCS_FILES, SCHEMA, Guard
from glucofed_client.ward.registry import PatientRegistry


def build_app(registry: PatientRegistry, access: Access, unit: GlucoseUnit) -> Guard:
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
        exception_handlers=dict.fromkeys((GlucofedError, RequestValidationError), _refusal),
    )
    app.include_router(api.routes(registry))
    app.include_router(pages.routes(registry, access, unit))
    return Guard(app, access)


def _refusal(request: Request, error: Exception) -> Response:
    if request.scope["path"].startswith(API):
        return api.refusal(request, error)
    cause = str(error) if isinstance(error, GlucofedError) else "The address has no patient id."
    return pages.page("refusal.html", api.status_of(error), title="not available", cause=cause)
