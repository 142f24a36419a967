"""Reading a request's body no further than its limit."""

import asyncio

from starlette.requests import Request


async def bounded_body(request: Request, limit_bytes: int, timeout_s: float) -> bytes | None:
    """Return None if the body, or its declared Content-Length, is over the limit."""
    if int(request.headers.get("content-length", 0)) > limit_bytes:
        return None
    body = bytearray()
    async with asyncio.timeout(timeout_s):
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit_bytes:
                return None
    return bytes(body)
