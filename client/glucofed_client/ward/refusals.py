"""How an error is answered: as a page, as JSON, or as FHIR."""

from collections.abc import Callable
from typing import Any

from fastapi import Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import Response

from glucofed.errors import GlucofedError
from glucofed_client.ward import api, guard
from glucofed_client.ward.guard import API
from glucofed_client.ward.pages.rendering import Renderer


def handlers(renderer: Renderer) -> dict[Any, Callable[..., Any]]:
    def refusal(request: Request, error: Exception) -> Response:
        if request.scope["path"].startswith(API):
            return api.refusal(request, error)
        if request.scope["path"].startswith(guard.FHIR):
            return guard.refusal(request, api.status_of(error), str(error))
        cause = str(error) if isinstance(error, GlucofedError) else "This address is not complete, or is misspelt."
        return renderer.page(request, "refusal.html", api.status_of(error), title="not available", cause=cause)

    return dict.fromkeys((GlucofedError, RequestValidationError), refusal)
