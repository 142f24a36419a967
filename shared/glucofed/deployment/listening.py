"""What the coordinator's and the site's HTTP servers share: listening, and reading a body up to a limit."""

import asyncio
import socket
from typing import Any

from starlette.requests import Request

from glucofed.errors import GlucofedError

UVICORN_OPTIONS: dict[str, Any] = {
    "http": "h11",  # which limits the size of headers
    "ws": "none",
    "interface": "asgi3",
    "proxy_headers": False,
    "server_header": False,
    "log_level": "critical",
    # Longer than a client keeps an idle connection, or the two could close and reuse it at the same moment.
    "timeout_keep_alive": 60,
    "timeout_graceful_shutdown": 1,
}


def listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise GlucofedError(f"Cannot listen on {host} port {port}: {error.strerror or error}.") from None
    # Accepted connections inherit this. Without it, each small response waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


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
