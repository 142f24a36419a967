"""How an error is answered: as a page, as JSON, or as FHIR."""

from collections.abc import Callable
from typing import Any

from fastapi import Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from pydantic_core import to_json
from starlette.exceptions import HTTPException

from glucofed.errors import GlucofedError
from glucofed_client.ward import api
from glucofed_client.ward.fhir import codes
from glucofed_client.ward.guard import API, FHIR, NotSignedInError, is_from_browser
from glucofed_client.ward.pages.rendering import Renderer
from glucofed_client.ward.pages.signing_in import ask_to_sign_in

UNEXPECTED = "The site met an error that it did not expect. Tell the person who runs it, whose log says more."
# By status: a page's heading, and its words for what the framework says in those of HTTP.
HEADINGS = {403: "Not allowed", 404: "Not found", 500: "Something went wrong"}
CAUSES = {
    404: "There is no page at this address.",
    405: "This address cannot be used in this way. Nothing was saved.",
    408: "The form took too long to arrive. Nothing was saved.",
    413: "What was sent is too large. Nothing was saved.",
}


def handlers(renderer: Renderer) -> dict[Any, Callable[..., Any]]:
    def refusal(request: Request, error: Exception) -> Response:
        if isinstance(error, NotSignedInError) and is_from_browser(request):
            return ask_to_sign_in(request, renderer, error.body)
        path, headers = f"{request.scope['path']}/", None
        if isinstance(error, HTTPException):
            status, cause, headers = error.status_code, error.detail, error.headers
        elif not isinstance(error, GlucofedError | RequestValidationError):
            status, cause = 500, UNEXPECTED
        elif path.startswith(API):
            return api.refusal(request, error)
        else:
            is_named = isinstance(error, GlucofedError)
            status = api.status_of(error)
            cause = str(error) if is_named else "This address is not complete, or is misspelt."

        if path.startswith(FHIR):
            return codes.FhirResponse(to_json(codes.refusal(status, cause)), status, headers)
        if path.startswith(API) or isinstance(error, NotSignedInError):
            return JSONResponse({"detail": cause}, status, headers)
        heading = HEADINGS.get(status, "Not available")
        cause = CAUSES.get(status, cause) if isinstance(error, HTTPException) else cause
        page = renderer.page(
            request,
            "refusal.html",
            status,
            title=heading.lower(),
            heading=heading,
            cause=cause,
            # An error may have come after the change itself.
            may_be_saved=status >= 500 and request.method == "POST",
            is_of_review=path.startswith("/review/") and status != 404,
            patient=None if status == 404 else request.query_params.get("id"),
        )
        page.headers.update(headers or {})
        return page

    return dict.fromkeys((GlucofedError, RequestValidationError, HTTPException, Exception), refusal)
