"""The SuperLink's process. It serves a loopback socket that `coordinator start` opened, and keeps nothing on disk."""

import socket
import sys
from contextlib import suppress
from pathlib import Path

import uvicorn

from glucofed.deployment.children import exit_with_parent
from glucofed.deployment.listening import UVICORN_OPTIONS
from glucofed.flower.messages import silenced
from glucofed.flower.superlink import GuardedSuperLink
from glucofed_server.hosting.folder import LinkAddress

if __name__ == "__main__":
    exit_with_parent()
    with silenced(), suppress(KeyboardInterrupt):
        app = GuardedSuperLink(LinkAddress.read_json(Path(sys.argv[1])).token)
        uvicorn.Server(uvicorn.Config(app, **UVICORN_OPTIONS)).run([socket.socket(fileno=int(sys.argv[2]))])
