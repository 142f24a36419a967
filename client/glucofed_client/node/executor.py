"""The executor: a long-lived process that runs the installed ClientApp, and is killed if a request takes too long."""

import signal
import socket
import sys
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from flwr.app import Context, Message, RecordDict

from glucofed.deployment.children import exit_with_parent, spawn
from glucofed.errors import GlucofedError
from glucofed.flower import messages
from glucofed.protocol.faults import Fault
from glucofed.protocol.wire import MESSAGE_TYPE
from glucofed.utils.progress import LOGGER
from glucofed.utils.terminal import log_to_stderr
from glucofed_client.node.warm_up import warm_up
from glucofed_client.policy import Policy
from glucofed_client.storage.folder import SiteFolder

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Executor:
    """Messages cross the pipe as protobuf bytes: `send` and `recv` would pickle them."""

    def __init__(self, site: SiteFolder) -> None:
        self._site, self._ready = site, False
        self._start()

    def reply(self, message: Message) -> Message:
        if message.metadata.message_type != MESSAGE_TYPE:
            return Fault.BAD_REQUEST.reply_to(message)
        if self._process.poll() is not None:
            self._restart()
        # Once the message's time to live has passed, the coordinator no longer waits for the reply.
        allowed_s = min(_policy(self._site).max_seconds, max(message.metadata.ttl, 0))
        try:
            if not self._ready:
                self._ready = self._pipe.recv_bytes() == b"ready"
            started = time.monotonic()
            self._pipe.send_bytes(messages.to_bytes(message))
            if self._pipe.poll(allowed_s):
                return messages.from_bytes(self._pipe.recv_bytes())
            LOGGER.warning("Gave up on a request after %.0f s.", time.monotonic() - started)
            fault = Fault.OVER_COMPUTE_LIMIT
        except (EOFError, OSError):
            LOGGER.error("The executor ended during a request. The machine may have run out of memory.")
            fault = Fault.SITE_FAILED
        self._restart()
        return fault.reply_to(message)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._pipe.close()

    def _restart(self) -> None:
        self.close()
        self._start()

    def _start(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            variables = dict.fromkeys(THREAD_VARIABLES, str(_policy(self._site).threads))
            handle = theirs.fileno()
            self._process = spawn(
                "glucofed_client.node.executor", self._site.path, handle, handles=[handle], variables=variables
            )
        self._pipe, self._ready = Connection(ours.detach()), False


def _policy(site: SiteFolder) -> Policy:
    """Only the limits are used here. If the policy cannot be read, the ClientApp refuses every request anyway."""
    try:
        return Policy.read(site.policy_file)
    except GlucofedError:
        return Policy.default()


def _serve(site: SiteFolder, pipe: Connection) -> None:
    warm_up()
    from glucofed_client.app import app

    pipe.send_bytes(b"ready")
    while True:
        message = messages.from_bytes(pipe.recv_bytes())
        context = Context(
            message.metadata.run_id, message.metadata.dst_node_id, {"site": str(site.path)}, RecordDict(), {}
        )
        pipe.send_bytes(messages.to_bytes(app(message, context)))


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    exit_with_parent()
    log_to_stderr()
    with suppress(EOFError, ConnectionError):
        _serve(SiteFolder(Path(sys.argv[1])), Connection(int(sys.argv[2])))
