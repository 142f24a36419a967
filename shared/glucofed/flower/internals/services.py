"""The internals of Flower's SuperLink, SuperNode and their clients. They stand apart, being slow to import."""

from collections.abc import Callable
from typing import Any

import httpx
from flwr.common.constant import HEARTBEAT_CALL_TIMEOUT, HEARTBEAT_MIN_INTERVAL
from flwr.supercore import heartbeat
from flwr.supercore.control import ControlHttpClient
from flwr.supercore.heartbeat import HeartbeatSender
from flwr.supercore.interceptors import RuntimeTokenHttpInterceptor
from flwr.supercore.object_store import ObjectStore, ObjectStoreFactory
from flwr.supercore.protobuf.client import ProtobufClient
from flwr.supercore.runtime import RuntimeHttpClient
from flwr.superlink.grid import HttpGrid
from flwr.supernode import fleet_http_connection, start_client_internal
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.nodestate import NodeState, NodeStateFactory
from flwr.supernode.start_client_internal import _insert_message as store_reply

__all__ = [
    "ControlHttpClient",
    "HeartbeatSender",
    "NodeState",
    "ObjectStore",
    "ProtobufClient",
    "RuntimeHttpClient",
    "RuntimeTokenHttpInterceptor",
    "store_reply",
]

HEARTBEAT = "/v1/fleet/send-node-heartbeat"
# Flower itself deals with the failure of these calls.
SIDE_CALLS = (HEARTBEAT, "/v1/fleet/deactivate-node")


class ConnectionLost(BaseException):
    """Not an Exception, which Flower would swallow, leaving the coordinator to wait for a reply that was dropped."""


class FleetClient(FleetHttpClient):
    """Raises `ConnectionLost` when a call fails."""

    def _unary_unary(self, *, path: str, **call: Any) -> Any:
        if path == HEARTBEAT:
            # A stalled heartbeat must be given up and sent again before the coordinator takes the site for lost.
            call["timeout"] = HEARTBEAT_CALL_TIMEOUT
        try:
            return super()._unary_unary(path=path, **call)
        except (httpx.HTTPError, ValueError) as error:
            run_is_over = isinstance(error, httpx.HTTPStatusError) and error.response.status_code == 403
            if run_is_over or path in SIDE_CALLS:
                raise
            raise ConnectionLost(type(error).__name__) from None


class RuntimeGrid(HttpGrid):
    """Flower's Grid, on a client that is given to it."""

    def __init__(self, runtime: RuntimeHttpClient) -> None:
        super().__init__(token="unused")
        self._client = self.runtime = runtime


def use_connection(client: ProtobufClient, http: httpx.Client) -> None:
    """Flower's own connection would follow redirects, and has no option for headers, proxies or a limit of size."""
    client._client.close()
    client._client = http


def superlink_app() -> Any:
    """The SuperLink's ASGI app, with its state in memory and without the SuperExec that would run a bundle."""
    from flwr.superlink.main import create_app

    app = create_app()
    app.state.enable_supernode_auth = True
    return app


def start_supernode(
    client: type[FleetClient], execute: Callable[[NodeState, ObjectStore], None], **arguments: Any
) -> None:
    """Flower's SuperNode with no port and no SuperExec. Where it would wait for a reply, it calls `execute`."""
    push_replies = start_client_internal._push_messages

    def execute_and_push(state: NodeState, object_store: ObjectStore, **senders: Any) -> None:
        execute(state, object_store)
        push_replies(state, object_store, **senders)

    vars(start_client_internal).update(_push_messages=execute_and_push)
    # A node counts as lost after two silent intervals.
    vars(fleet_http_connection).update(FleetHttpClient=client, HEARTBEAT_DEFAULT_INTERVAL=HEARTBEAT_MIN_INTERVAL)
    vars(heartbeat).update(HEARTBEAT_DEFAULT_INTERVAL=HEARTBEAT_MIN_INTERVAL)
    start_client_internal.start_client_internal(
        state_factory=NodeStateFactory(ObjectStoreFactory()), node_config={}, isolation="process", **arguments
    )
