"""The checks that come before every route. A path needs authentication unless it is listed here as open."""

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from glucofed.deployment.bodies import bounded_body
from glucofed.utils.progress import LOGGER
from glucofed_client.ward.access import Access

SIGN_IN, SIGN_OUT, DOCS, SCHEMA, DOCS_FILES = "/sign-in", "/sign-out", "/docs", "/openapi.json", "/docs-files"
API = "/v1"
MAX_BODY_BYTES, MAX_OPEN_BODY_BYTES = 2**20, 2**12
BODY_TIMEOUT_S = 30
PAGE_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)
# The OpenAPI page is the only one with scripts. Its own markup holds no patient data.
DOCS_POLICY = "default-src 'self' 'unsafe-inline'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'"
HEADERS = {"cache-control": "no-store", "x-content-type-options": "nosniff", "referrer-policy": "no-referrer"}


class Guard:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        try:
            admitted = await self._admit(request)
        except (ClientDisconnect, TimeoutError):
            admitted = _refusal(408, f"The body did not arrive within {BODY_TIMEOUT_S} s.")
        app = admitted if isinstance(admitted, Response) else self._app
        unread = [{"type": "http.request", "body": admitted}] if isinstance(admitted, bytes) else []

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                policy = DOCS_POLICY if scope["path"] == DOCS else PAGE_POLICY
                MutableHeaders(scope=message).update(HEADERS | {"content-security-policy": policy})
            await send(message)

        try:
            await app(scope, replay, send_with_headers)
        except Exception:
            LOGGER.exception("A request failed.")  # The caller has already received a plain 500 response.

    async def _admit(self, request: Request) -> bytes | Response:
        """Return the body if the request may proceed, or else the response that refuses it."""
        path = request.scope["path"]
        is_open = path in (SIGN_IN, SIGN_OUT, DOCS, SCHEMA) or path.startswith(f"{DOCS_FILES}/")
        if not is_open and not self._access.admits(request):
            if "text/html" in request.headers.get("accept", "") and not path.startswith(API):
                return RedirectResponse(SIGN_IN, 303)
            return _refusal(
                401, "Give the site's token as `Authorization: Bearer TOKEN`.", {"www-authenticate": "Bearer"}
            )
        limit_bytes = MAX_OPEN_BODY_BYTES if is_open else MAX_BODY_BYTES
        body = await bounded_body(request, limit_bytes, BODY_TIMEOUT_S)
        return _refusal(413, f"The body is over the limit of {limit_bytes:,} bytes.") if body is None else body


def _refusal(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": detail}, status, headers)
