"""Flower's SuperLink behind a token, with bells that spare its callers from polling."""

import asyncio
import secrets
from contextlib import suppress

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from glucofed.flower import internals

TOKEN_HEADER = "glucofed-link-token"
REQUESTS_BELL, REPLIES_BELL = "/bell/requests", "/bell/replies"
# A message comes in several calls. Its bell rings after the last, which is when the sender turns to its own bell.
FILLED_BY = {"/v1/runtime/push-object": REQUESTS_BELL, "/v1/fleet/push-object": REPLIES_BELL}
OTHER_BELL = {REQUESTS_BELL: REPLIES_BELL, REPLIES_BELL: REQUESTS_BELL}


class GuardedSuperLink:
    """The Control API has no authentication of its own, and any user of a machine can reach its loopback ports."""

    def __init__(self, token: str) -> None:
        self._token = token.encode()
        self._superlink: ASGIApp = internals.superlink_app()
        self._bells = {path: _Bell() for path in (REQUESTS_BELL, REPLIES_BELL)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._superlink(scope, receive, send)
        request, path = Request(scope), scope["path"]
        if not secrets.compare_digest(request.headers.get(TOKEN_HEADER, "").encode(), self._token):
            return await Response(status_code=401)(scope, receive, send)
        if path in self._bells:
            self._bells[OTHER_BELL[path]].ring_if_due()
            rings = await self._bells[path].wait(int(request.query_params["heard"]), float(request.query_params["s"]))
            return await PlainTextResponse(str(rings))(scope, receive, send)
        await self._superlink(scope, receive, send)
        if path in FILLED_BY:
            self._bells[FILLED_BY[path]].is_due = True
        return None


class _Bell:
    def __init__(self) -> None:
        self.is_due = False
        self._rings = 0
        self._next = asyncio.Event()

    def ring_if_due(self) -> None:
        if self.is_due:
            self._next.set()
            self.is_due, self._rings, self._next = False, self._rings + 1, asyncio.Event()

    async def wait(self, heard: int, timeout_s: float) -> int:
        """The number of rings, as soon as it differs from the number that the caller has heard."""
        if heard == self._rings:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._next.wait(), timeout_s)
        return self._rings
