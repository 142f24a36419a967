"""The SuperLink's process. It serves a loopback socket that `coordinator start` opened, and keeps nothing on disk."""

import socket
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import uvicorn

from glucofed.deployment.children import follow_parent
from glucofed.flower.messages import silenced
from glucofed.flower.superlink import GuardedSuperLink
from glucofed_server.hosting.folder import LinkAddress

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

if __name__ == "__main__":
    follow_parent()
    with silenced(), suppress(KeyboardInterrupt):
        app = GuardedSuperLink(LinkAddress.read_json(Path(sys.argv[1])).token)
        uvicorn.Server(uvicorn.Config(app, **UVICORN_OPTIONS)).run([socket.socket(fileno=int(sys.argv[2]))])
