"""The internals of Flower's SuperLink, SuperNode and their clients. They stand apart, being slow to import."""

from collections.abc import Callable
from typing import Any

from flwr.common.constant import (
    HEARTBEAT_MIN_INTERVAL,
)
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
from starlette.middleware import Middleware
from starlette.types import ASGIApp, Receive, Scope, Send

__all__ = [
    "ControlHttpClient",
    "FleetHttpClient",
    "HeartbeatSender",
    "HttpGrid",
    "NodeState",
    "ObjectStore",
    "ProtobufClient",
    "RuntimeHttpClient",
    "RuntimeTokenHttpInterceptor",
    "store_reply",
]


def superlink_app() -> Any:
    """The SuperLink's ASGI app, with its state in memory and without the SuperExec that would run a bundle."""
    from flwr.superlink.main import create_app

    app = create_app()
    app.state.enable_supernode_auth = True
    app.user_middleware = [
        Middleware(_for_control_calls, each) if getattr(each.cls, "__name__", "").startswith("Control") else each
        for each in app.user_middleware
    ]
    return app


def _for_control_calls(app: ASGIApp, middleware: Middleware) -> ASGIApp:
    """These middlewares act on the Control API alone, yet passing through them takes a third of every other call."""
    wrapped = middleware.cls(app, *middleware.args, **middleware.kwargs)

    async def route(scope: Scope, receive: Receive, send: Send) -> None:
        is_message_call = scope.get("path", "").startswith(("/v1/fleet/", "/v1/runtime/"))
        await (app if is_message_call else wrapped)(scope, receive, send)

    return route


def start_supernode(
    client: type[FleetHttpClient], execute: Callable[[NodeState, ObjectStore], None], **arguments: Any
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
