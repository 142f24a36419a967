"""Every name that glucofed takes from Flower's internals, and every one that it replaces.

This is why flwr is pinned exactly. tests/shared/flower/test_internals.py fails when one of them changes.
"""

from collections.abc import Callable
from typing import Any

from flwr.app import Message
from flwr.app.message import make_message
from flwr.common.constant import (
    HEARTBEAT_MIN_INTERVAL,
    SUPERLINK_NODE_ID,
    SYSTEM_TIME_TOLERANCE,
    TIMESTAMP_HEADER,
    TIMESTAMP_TOLERANCE,
    ErrorCode,
    SubStatus,
)
from flwr.common.serde import message_from_proto, message_to_proto, run_from_proto
from flwr.proto import control_pb2, fab_pb2, fleet_pb2, message_pb2, run_pb2, runtime_pb2
from flwr.proto.node_pb2 import NodeInfo
from flwr.supercore import heartbeat
from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER, FLEET_HTTP_SIGNATURE_HEADER, NodeStatus, TaskType
from flwr.supercore.control import ControlHttpClient
from flwr.supercore.heartbeat import HeartbeatSender
from flwr.supercore.inflatable.inflatable_object import iterate_object_tree
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.supercore.interceptors import RuntimeTokenHttpInterceptor
from flwr.supercore.object_store import ObjectStore, ObjectStoreFactory
from flwr.supercore.protobuf.client import ProtobufClient
from flwr.supercore.run import Run
from flwr.supercore.runtime import RuntimeHttpClient
from flwr.supercore.task_identity import TaskIdentity
from flwr.superlink.grid import HttpGrid
from flwr.supernode import fleet_http_connection, start_client_internal
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.nodestate import NodeState, NodeStateFactory
from flwr.supernode.start_client_internal import _insert_message as store_reply
from starlette.middleware import Middleware
from starlette.types import ASGIApp, Receive, Scope, Send

__all__ = [
    "FLEET_HTTP_PUBLIC_KEY_HEADER",
    "FLEET_HTTP_SIGNATURE_HEADER",
    "SUPERLINK_NODE_ID",
    "SYSTEM_TIME_TOLERANCE",
    "TIMESTAMP_HEADER",
    "TIMESTAMP_TOLERANCE",
    "ControlHttpClient",
    "ErrorCode",
    "FleetHttpClient",
    "HeartbeatSender",
    "HttpGrid",
    "NodeInfo",
    "NodeState",
    "NodeStatus",
    "ObjectStore",
    "ProtobufClient",
    "Run",
    "RuntimeHttpClient",
    "RuntimeTokenHttpInterceptor",
    "SubStatus",
    "TaskType",
    "control_pb2",
    "fab_pb2",
    "fleet_pb2",
    "inflate_object_from_contents",
    "iterate_object_tree",
    "make_message",
    "message_from_proto",
    "message_pb2",
    "message_to_proto",
    "run_from_proto",
    "run_pb2",
    "runtime_pb2",
    "store_reply",
]


def act_as_server_app(run_id: int, task_id: int) -> None:
    """A new Message takes its sender from this process-wide state."""
    TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = run_id, task_id, SUPERLINK_NODE_ID


def set_message_id(message: Message, message_id: str) -> None:
    message.metadata.__dict__["_message_id"] = message_id


def ray_backend() -> Any:
    from flwr.server.superlink.fleet.vce.backend.raybackend import RayBackend

    return RayBackend({"client_resources": {"num_cpus": 1, "num_gpus": 0}})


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
