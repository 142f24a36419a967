"""What comes before and after every route. A path needs authentication unless it is listed here as open."""

from collections import Counter

from fastapi import FastAPI
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from glucofed.deployment.listening import bounded_body
from glucofed.deployment.monitoring import HEALTH, METRICS
from glucofed.errors import GlucofedError
from glucofed.utils.progress import LOGGER
from glucofed_client.storage.access_log import AccessLog, Outcome
from glucofed_client.ward.access import Access
from glucofed_client.ward.visit import Visit

SIGN_IN, SIGN_OUT, DOCS, SCHEMA, DOCS_FILES = "/sign-in", "/sign-out", "/docs", "/openapi.json", "/docs-files"
API, FHIR = "/v1", "/fhir/"
FHIR_METADATA, FHIR_SUBMIT = f"{FHIR}metadata", f"{FHIR}$submit-cgm-bundle"
OPEN = (SIGN_IN, SIGN_OUT, DOCS, SCHEMA, FHIR_METADATA, HEALTH, METRICS)
MAX_BODY_BYTES, MAX_OPEN_BODY_BYTES, MAX_BUNDLE_BYTES = 2**20, 2**12, 2**24
BODY_TIMEOUT_S = 30
PAGE_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)
# The OpenAPI page is the only one with scripts. Its own markup holds no patient data.
DOCS_POLICY = "default-src 'self' 'unsafe-inline'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'"
HEADERS = {"cache-control": "no-store", "x-content-type-options": "nosniff", "referrer-policy": "no-referrer"}


class NotSignedInError(HTTPException):
    def __init__(self, body: bytes | None) -> None:
        """`body` is that of a browser's form, or None if it is too large to be read from a stranger."""
        super().__init__(401, "Give a token as `Authorization: Bearer TOKEN`.", {"www-authenticate": "Bearer"})
        self.body = body


class Guard:
    def __init__(self, app: FastAPI, access: Access, log: AccessLog, answers: Counter[int]) -> None:
        self._app, self._access, self._log, self._answers = app, access, log, answers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, is_answered = Request(scope, receive), False
        visit = request.state.visit = Visit()
        admitted: bytes | Response
        try:
            admitted = await self._admit(request, visit)
        except HTTPException as error:
            admitted = self._refusal(request, error)
        except (ClientDisconnect, TimeoutError):
            admitted = self._refusal(request, HTTPException(408, f"The body did not arrive within {BODY_TIMEOUT_S} s."))
        except GlucofedError as error:
            admitted = self._unavailable(request, "its tokens cannot be read", error)
        app = admitted if isinstance(admitted, Response) else self._app
        unread = [{"type": "http.request", "body": admitted}] if isinstance(admitted, bytes) else []

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                policy = DOCS_POLICY if scope["path"] == DOCS else PAGE_POLICY
                MutableHeaders(scope=message).update(HEADERS | {"content-security-policy": policy})
            await send(message)

        async def send_once_logged(message: Message) -> None:
            """Nobody sees what the access log does not have."""
            nonlocal is_answered
            if message["type"] == "http.response.start" and (instead := await self._record(request, message["status"])):
                is_answered = True
                await instead(scope, replay, send_with_headers)
            if not is_answered:
                await send_with_headers(message)

        try:
            await app(scope, replay, send_once_logged)
        except Exception:
            LOGGER.exception("A request failed.")  # The caller has already been told so.

    async def _admit(self, request: Request, visit: Visit) -> bytes:
        """Returns the body if the request may proceed."""
        path, is_change = request.scope["path"], request.method != "GET"
        is_open = path in OPEN or path.startswith(f"{DOCS_FILES}/")
        caller = visit.caller = self._access.caller(request)
        has_token = caller is not None and caller.actor.via == "token"
        # A browser sends its cookie by itself, so it may change data only through forms, which have a key.
        if not is_open and (caller is None or (is_change and path.startswith((API, FHIR)) and not has_token)):
            if not (is_change and is_from_browser(request)):
                raise NotSignedInError(b"")
            _refuse_cross_site(request)
            raise NotSignedInError(await bounded_body(request, MAX_OPEN_BODY_BYTES, BODY_TIMEOUT_S))
        if is_change and not has_token:
            _refuse_cross_site(request)
        limit_bytes = MAX_OPEN_BODY_BYTES if is_open else MAX_BUNDLE_BYTES if path == FHIR_SUBMIT else MAX_BODY_BYTES
        body = await bounded_body(request, limit_bytes, BODY_TIMEOUT_S)
        if body is None:
            raise HTTPException(413, f"The body is over the limit of {limit_bytes:,} bytes.")
        visit.unsaved = self._access.take_unsaved(request)
        return body

    async def _record(self, request: Request, status: int) -> Response | None:
        """Returns a refusal if the visit could not be logged."""
        visit: Visit = request.state.visit
        self._answers[status] += 1
        if visit.caller is not None and visit.action is not None:
            outcome: Outcome = "done" if status < 400 else "forbidden" if status == 403 else "failed"
            entry = (visit.caller.actor, visit.action, visit.patients, outcome, visit.touched)
            try:
                await run_in_threadpool(self._log.record, *entry)
            except GlucofedError as error:
                return self._unavailable(request, "its access log cannot be written", error)
        return None

    def _unavailable(self, request: Request, cause: str, error: GlucofedError) -> Response:
        LOGGER.error("%s", error)
        detail = f"The site cannot answer, because {cause}. Tell the person who runs it."
        return self._refusal(request, HTTPException(503, detail))

    def _refusal(self, request: Request, error: HTTPException) -> Response:
        """In the same way as the routes refuse."""
        response = self._app.exception_handlers[HTTPException](request, error)
        assert isinstance(response, Response)
        return response


def is_from_browser(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "") and not request.scope["path"].startswith((API, FHIR))


def _refuse_cross_site(request: Request) -> None:
    """Another port or a sister host counts too, since the cookie is sent from there."""
    fetched_from, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin", "null")
    if fetched_from is None:
        # The pages send no referrer, which makes their own forms' origin "null".
        is_own = origin == "null" or origin.partition("://")[2] == request.headers.get("host")
    else:
        is_own = fetched_from in ("same-origin", "none")
    if not is_own:
        raise HTTPException(403, "This form was sent from another web site.")
