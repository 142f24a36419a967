"""Flower's SuperLink behind a token, with long polling so that its callers never sleep between polls."""

import asyncio
import secrets
from contextlib import suppress

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from glucofed.flower.internals import services

TOKEN_HEADER = "glucofed-link-token"
WAIT_FOR_REQUESTS, WAIT_FOR_REPLIES = "/wait/requests", "/wait/replies"
# A message comes in several calls. It is counted after the last, which is when its sender begins to wait.
FILLED_BY = {"/v1/runtime/push-object": WAIT_FOR_REQUESTS, "/v1/fleet/push-object": WAIT_FOR_REPLIES}
OTHER_WAIT = {WAIT_FOR_REQUESTS: WAIT_FOR_REPLIES, WAIT_FOR_REPLIES: WAIT_FOR_REQUESTS}


class GuardedSuperLink:
    """The Control API has no authentication of its own, and any user of a machine can reach its loopback ports."""

    def __init__(self, token: str) -> None:
        self._token = token.encode()
        self._superlink: ASGIApp = services.superlink_app()
        self._counters = {path: _MessageCounter() for path in (WAIT_FOR_REQUESTS, WAIT_FOR_REPLIES)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._superlink(scope, receive, send)
        request, path = Request(scope), scope["path"]
        if not secrets.compare_digest(request.headers.get(TOKEN_HEADER, "").encode(), self._token):
            return await Response(status_code=401)(scope, receive, send)
        if path in self._counters:
            self._counters[OTHER_WAIT[path]].count_if_due()
            count = await self._counters[path].wait(int(request.query_params["seen"]), float(request.query_params["s"]))
            return await PlainTextResponse(str(count))(scope, receive, send)
        await self._superlink(scope, receive, send)
        if path in FILLED_BY:
            self._counters[FILLED_BY[path]].is_due = True
        return None


class _MessageCounter:
    def __init__(self) -> None:
        self.is_due = False
        self._count = 0
        self._next = asyncio.Event()

    def count_if_due(self) -> None:
        if self.is_due:
            self._next.set()
            self.is_due, self._count, self._next = False, self._count + 1, asyncio.Event()

    async def wait(self, seen: int, timeout_s: float) -> int:
        """The count, as soon as it differs from the one that the caller has seen."""
        if seen == self._count:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._next.wait(), timeout_s)
        return self._count
