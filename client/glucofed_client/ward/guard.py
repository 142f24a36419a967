"""What comes before and after every route. A path needs authentication unless it is listed here as open."""

from collections import Counter

from pydantic_core import to_json
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from glucofed.deployment.listening import bounded_body
from glucofed.deployment.monitoring import HEALTH, METRICS
from glucofed.errors import GlucofedError
from glucofed.utils.progress import LOGGER
from glucofed_client.storage.access_log import AccessLog, Outcome
from glucofed_client.ward.access import Access
from glucofed_client.ward.fhir import codes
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


class Guard:
    def __init__(self, app: ASGIApp, access: Access, log: AccessLog, answers: Counter[int]) -> None:
        self._app, self._access, self._log, self._answers = app, access, log, answers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, is_answered = Request(scope, receive), False
        visit = request.state.visit = Visit()
        try:
            admitted = await self._admit(request, visit)
        except (ClientDisconnect, TimeoutError):
            admitted = refusal(request, 408, f"The body did not arrive within {BODY_TIMEOUT_S} s.")
        except GlucofedError as error:
            admitted = _unavailable(request, "its tokens cannot be read", error)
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
            LOGGER.exception("A request failed.")  # The caller has already received a plain 500 response.

    async def _admit(self, request: Request, visit: Visit) -> bytes | Response:
        """Return the body if the request may proceed, or else the response that refuses it."""
        path, is_change = request.scope["path"], request.method != "GET"
        is_open = path in OPEN or path.startswith(f"{DOCS_FILES}/")
        caller = visit.caller = self._access.caller(request)
        has_token = caller is not None and caller.actor.via == "token"
        # A browser sends its cookie by itself, so it may change data only through forms, which have a key.
        if not is_open and (caller is None or (is_change and path.startswith((API, FHIR)) and not has_token)):
            if "text/html" in request.headers.get("accept", "") and not path.startswith((API, FHIR)):
                return RedirectResponse(SIGN_IN, 303)
            return refusal(
                request, 401, "Give a token as `Authorization: Bearer TOKEN`.", {"www-authenticate": "Bearer"}
            )
        if is_change and not has_token and _is_cross_site(request):
            return refusal(request, 403, "This form was sent from another web site.")
        limit_bytes = MAX_OPEN_BODY_BYTES if is_open else MAX_BUNDLE_BYTES if path == FHIR_SUBMIT else MAX_BODY_BYTES
        body = await bounded_body(request, limit_bytes, BODY_TIMEOUT_S)
        return refusal(request, 413, f"The body is over the limit of {limit_bytes:,} bytes.") if body is None else body

    async def _record(self, request: Request, status: int) -> Response | None:
        """Returns a refusal if the visit could not be logged."""
        visit: Visit = request.state.visit
        self._answers[status] += 1
        if visit.caller is not None and visit.action is not None:
            outcome: Outcome = "done" if status < 400 else "forbidden" if status == 403 else "failed"
            try:
                await run_in_threadpool(self._log.record, visit.caller.actor, visit.action, visit.patients, outcome)
            except GlucofedError as error:
                return _unavailable(request, "its access log cannot be written", error)
        return None


def _is_cross_site(request: Request) -> bool:
    """Another port or a sister host counts too, since the cookie is sent from there."""
    if (fetched_from := request.headers.get("sec-fetch-site")) is not None:
        return fetched_from not in ("same-origin", "none")
    # The pages send no referrer, which makes their own forms' origin "null".
    origin = request.headers.get("origin", "null")
    return origin != "null" and origin.partition("://")[2] != request.headers.get("host")


def _unavailable(request: Request, cause: str, error: GlucofedError) -> Response:
    LOGGER.error("%s", error)
    return refusal(request, 503, f"The site cannot answer, because {cause}. Tell the person who runs it.")


def refusal(request: Request, status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    if request.scope["path"].startswith(FHIR):
        return codes.FhirResponse(to_json(codes.refusal(status, detail)), status, headers)
    return JSONResponse({"detail": detail}, status, headers)
