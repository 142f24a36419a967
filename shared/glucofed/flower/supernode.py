"""Flower's SuperNode, restricted so that it is safe to run at a hospital.

It opens no port, never fetches the coordinator's bundle, limits the size of responses, and does not sleep between
messages. Each request goes to the site's handler.
"""

import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import Message, RecordDict

from glucofed.flower import internals, messages
from glucofed.flower.bundle import BUNDLE, BUNDLE_HASH
from glucofed.flower.internals import fab_pb2, fleet_pb2, message_pb2, run_pb2, services
from glucofed.flower.internals.services import ConnectionLost, NodeState, ObjectStore

__all__ = ["ConnectionLost", "run_supernode"]

# Takes a request, and whether its run has a bundle other than ours. Gives the reply.
Handler = Callable[[Message, bool], Message]
UPLOAD_POLL_S = 0.02
# The wait is limited, so that a run killed while uploading a request does not block the site for the next run.
UPLOAD_WAIT_S = 10


def run_supernode(http: httpx.Client, key: ec.EllipticCurvePrivateKey, handle: Handler) -> None:
    """Serve the coordinator at the client's base URL, until a signal or `ConnectionLost`."""
    address = f"{http.base_url.netloc.decode()}{'' if http.base_url.port else ':443'}"

    class Client(_FleetClient):
        def __init__(self, base_url: str, **options: Any) -> None:
            super().__init__(base_url, **options)
            services.use_connection(self, http)

    def execute(state: NodeState, store: ObjectStore) -> None:
        for envelope in state.get_messages_legacy(is_reply=False):
            run = state.get_run(envelope.metadata.run_id)
            reply = handle(_with_content(envelope, store), run is None or run.fab_hash != BUNDLE_HASH)
            services.store_reply(reply, state, store)
        for task in state.get_tasks(statuses=["pending"]):
            state.finish_task(task.task_id, internals.SubStatus.STOPPED, "")

    # If the heartbeat's thread died alone, the node would go on waiting for requests that no longer come.
    threading.excepthook = lambda _: os.kill(os.getpid(), signal.SIGTERM)
    with messages.silenced():
        services.start_supernode(
            Client, execute, server_address=address, insecure=False, authentication_keys=(key, key.public_key())
        )


def _with_content(envelope: Message, store: ObjectStore) -> Message:
    """A request whose objects make no message comes out empty."""
    message_id = envelope.metadata.message_id
    ids = messages.object_ids(store.get_object_tree(message_id)) if message_id in store else []
    message = messages.inflate(message_id, {object_id: store.get(object_id) or b"" for object_id in ids})
    store.delete(message_id)
    content = message.content if message and message.has_content() else None
    return internals.make_message(envelope.metadata, content if isinstance(content, RecordDict) else RecordDict())


class _FleetClient(services.FleetClient):
    def PullMessages(self, request: fleet_pb2.PullMessagesRequest) -> fleet_pb2.PullMessagesResponse:  # noqa: N802
        # The gateway holds each call open until there is a message, so this is not a busy loop.
        while not (response := super().PullMessages(request)).messages_list:
            time.sleep(UPLOAD_POLL_S)
        response.messages_list[0].metadata.reply_to_message_id = ""
        tree = response.message_object_trees[0]
        if len(messages.object_ids(tree)) > messages.MAX_OBJECTS:
            del tree.children[:]
        return response

    def PullObject(self, request: message_pb2.PullObjectRequest) -> message_pb2.PullObjectResponse:  # noqa: N802
        # The coordinator may still be uploading the object. Poll here, because Flower would wait a whole second.
        deadline = time.monotonic() + UPLOAD_WAIT_S
        while (response := super().PullObject(request)).object_found and not response.object_available:
            if time.monotonic() > deadline:
                return message_pb2.PullObjectResponse(object_found=False)
            time.sleep(UPLOAD_POLL_S)
        return response

    def GetRun(self, request: run_pb2.GetRunRequest) -> run_pb2.GetRunResponse:  # noqa: N802
        """Keep only the bundle's hash, and discard whatever else the coordinator says about the run."""
        return run_pb2.GetRunResponse(
            run=run_pb2.Run(run_id=request.run_id, fab_hash=super().GetRun(request).run.fab_hash)
        )

    def GetFab(self, request: fab_pb2.GetFabRequest) -> fab_pb2.GetFabResponse:  # noqa: N802
        return fab_pb2.GetFabResponse(fab=fab_pb2.Fab(content=BUNDLE))
