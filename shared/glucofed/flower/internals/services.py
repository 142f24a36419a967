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

_FLEET, _RUNTIME = "/v1/fleet/", "/v1/runtime/"
# The calls that each middleware passes on untouched. The event log needs a plugin, which glucofed never configures.
IDLE_PATHS: dict[str, tuple[str, ...]] = {
    "ControlSensitiveResponseMiddleware": (_FLEET, _RUNTIME),
    "ControlAuthenticationMiddleware": (_FLEET, _RUNTIME),
    "ControlLicenseMiddleware": (_FLEET, _RUNTIME),
    "ControlEventLogMiddleware": (_FLEET, _RUNTIME),
    "FleetEventLogMiddleware": (_FLEET, _RUNTIME),
    "NodeAuthMiddleware": (_RUNTIME,),
}


def superlink_app() -> Any:
    """The SuperLink's ASGI app, with its state in memory and without the SuperExec that would run a bundle."""
    from flwr.superlink.main import create_app

    app = create_app()
    app.state.enable_supernode_auth = True
    app.user_middleware = [Middleware(_bypassed_where_idle, each) for each in app.user_middleware]
    return app


def _bypassed_where_idle(app: ASGIApp, middleware: Middleware) -> ASGIApp:
    """Flower sends every call through each of its middlewares, which costs more than the call's own work."""
    wrapped = middleware.cls(app, *middleware.args, **middleware.kwargs)
    idle_paths = IDLE_PATHS.get(type(wrapped).__name__, ())

    async def route(scope: Scope, receive: Receive, send: Send) -> None:
        await (app if scope.get("path", "").startswith(idle_paths) else wrapped)(scope, receive, send)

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
