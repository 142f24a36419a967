"""Every name that glucofed takes from Flower's internals, and every one that it replaces, is in this package.

This is why flwr is pinned exactly. tests/shared/flower/test_internals.py fails when one of them changes.
"""

from flwr.app import Message
from flwr.app.message import make_message
from flwr.common.constant import (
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
from flwr.supercore.constant import (
    FLEET_HTTP_PUBLIC_KEY_HEADER,
    FLEET_HTTP_SIGNATURE_HEADER,
    OBJECT_PUSH_SESSION_TTL_SECONDS,
    NodeStatus,
    TaskType,
)
from flwr.supercore.inflatable.inflatable_object import iterate_object_tree
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = [
    "FLEET_HTTP_PUBLIC_KEY_HEADER",
    "FLEET_HTTP_SIGNATURE_HEADER",
    "OBJECT_PUSH_SESSION_TTL_SECONDS",
    "SUPERLINK_NODE_ID",
    "SYSTEM_TIME_TOLERANCE",
    "TIMESTAMP_HEADER",
    "TIMESTAMP_TOLERANCE",
    "ErrorCode",
    "NodeInfo",
    "NodeStatus",
    "Run",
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
]


def act_as_server_app(run_id: int, task_id: int) -> None:
    """A new Message takes its sender from this process-wide state."""
    TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = run_id, task_id, SUPERLINK_NODE_ID


def set_message_id(message: Message, message_id: str) -> None:
    message.metadata.__dict__["_message_id"] = message_id
