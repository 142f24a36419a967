"""Flower's messages, as bytes and as the tree of objects in which they travel."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from flwr.app import Error, Message
from google.protobuf.message import DecodeError

from glucofed.flower import internals
from glucofed.flower.internals import message_pb2
from glucofed.protocol.requests.base import MAX_MESSAGE_BYTES

# A glucofed message has three objects: the message, its RecordDict, and one record.
MAX_OBJECTS = 3
MAX_OBJECT_BYTES = MAX_MESSAGE_BYTES + 2**18
# The SuperLink drops a message whose next object takes longer than this to arrive.
UPLOAD_TIMEOUT_S = internals.OBJECT_PUSH_SESSION_TTL_SECONDS
LOST = internals.ErrorCode.NODE_UNAVAILABLE


def to_bytes(message: Message) -> bytes:
    return internals.message_to_proto(message).SerializeToString()


def from_bytes(data: bytes) -> Message:
    return internals.message_from_proto(message_pb2.Message.FromString(data))


def object_ids(tree: message_pb2.ObjectTree) -> list[str]:
    return [node.object_id for node in internals.iterate_object_tree(tree)]


def inflate(message_id: str, objects: dict[str, bytes]) -> Message | None:
    """Return None if the objects, which come from the other side and are untrusted, do not form a message."""
    try:
        message = internals.inflate_object_from_contents(message_id, objects)
    except (ValueError, KeyError, IndexError, TypeError, DecodeError, RecursionError):
        return None
    return message if isinstance(message, Message) else None


def lost(request: Message) -> Message:
    """Stands in for the reply of a node that went away."""
    return Message(Error(LOST), reply_to=request)


def is_plain_reply(push_messages_body: bytes) -> bool:
    """Whether a node's call to push-messages holds one reply of its own.

    The SuperLink would also take a request from a node, and pass it to another node as if from the ServerApp.
    """
    try:
        call = internals.fleet_pb2.PushMessagesRequest.FromString(push_messages_body)
    except DecodeError:
        return False
    if len(call.messages_list) != 1 or len(call.message_object_trees) != 1:
        return False
    metadata, tree = call.messages_list[0].metadata, call.message_object_trees[0]
    return (
        bool(metadata.reply_to_message_id)
        and (metadata.src_node_id, metadata.dst_node_id) == (call.node.node_id, internals.SUPERLINK_NODE_ID)
        and tree.object_id == metadata.message_id
        and len(object_ids(tree)) <= MAX_OBJECTS
    )


def deactivation(node_id: int) -> bytes:
    """The body of a call to deactivate-node."""
    return internals.fleet_pb2.DeactivateNodeRequest(node_id=node_id).SerializeToString()


@contextmanager
def silenced() -> Iterator[None]:
    """Turn off Flower's log, which reports every message and quotes whatever the other side sent."""
    logger = logging.getLogger("flwr")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
