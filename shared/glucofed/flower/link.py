"""The coordinator's own calls to its SuperLink: enrolling nodes, and a Grid for a ServerApp in this process."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import httpx
from flwr.app import Context, Message, RecordDict, UserConfig

from glucofed.flower import internals, messages
from glucofed.flower.bundle import BUNDLE
from glucofed.flower.internals import NodeInfo, control_pb2, fab_pb2, message_pb2, runtime_pb2, services
from glucofed.flower.superlink import TOKEN_HEADER, WAIT_FOR_REPLIES
from glucofed.protocol.faults import Fault

# The name of each site that may take part, by its public key.
EnrolledSites = Callable[[], Mapping[bytes, str]]
Client = TypeVar("Client", bound=services.ProtobufClient)
CALL_TIMEOUT_S = 60
# Nodes are polled, because one that disconnects sends no message that would end the wait.
LOOK_AT_NODES_EVERY_S = 0.5


class Link:
    def __init__(self, port: int, token: str) -> None:
        self.options: dict[str, Any] = {
            "base_url": f"http://127.0.0.1:{port}",
            "headers": {TOKEN_HEADER: token},
            "timeout": CALL_TIMEOUT_S,
            "trust_env": False,
            "verify": False,  # Plain HTTP on loopback: loading the system's authorities would only take time.
        }
        self._http = httpx.Client(**self.options)
        self._control = self._connected(services.ControlHttpClient)

    def close(self) -> None:
        self._http.close()

    def online_keys(self) -> set[bytes]:
        return {node.public_key for node in self._nodes() if node.status == internals.NodeStatus.ONLINE}

    def register(self, public_key: bytes) -> int:
        """Return the node id of a key, and register the key first if it is new."""
        known = (node.node_id for node in self._nodes() if node.public_key == public_key)
        return (
            next(known, 0) or self._control.RegisterNode(control_pb2.RegisterNodeRequest(public_key=public_key)).node_id
        )

    @contextmanager
    def run(
        self, enrolled_sites: EnrolledSites, config: UserConfig, bundle: bytes = BUNDLE
    ) -> Iterator[tuple["LinkGrid", Context]]:
        """Start a Flower run, and take its ServerApp's task, as a SuperExec would."""
        self._control.StartRun(control_pb2.StartRunRequest(fab=fab_pb2.Fab(content=bundle)))
        wanted = runtime_pb2.AcquireTaskRequest(supported_task_types=[internals.TaskType.SERVER_APP])
        token = self._connected(services.RuntimeHttpClient).AcquireTask(wanted).token
        runtime = self._connected(services.RuntimeHttpClient, services.RuntimeTokenHttpInterceptor(token))
        task = runtime.PullTaskInput(runtime_pb2.PullTaskInputRequest())
        internals.act_as_server_app(task.run.run_id, task.task_id)

        def beat() -> bool:
            with suppress(httpx.HTTPError):
                return runtime.SendTaskHeartbeat(runtime_pb2.SendTaskHeartbeatRequest()).success
            return False

        heartbeat = services.HeartbeatSender(beat)
        heartbeat.start()
        try:
            with messages.silenced():
                grid = LinkGrid(runtime, self._wait_for_replies, enrolled_sites)
                grid.set_run(internals.run_from_proto(task.run))
                yield grid, Context(task.run.run_id, internals.SUPERLINK_NODE_ID, {}, RecordDict(), config)
        finally:
            heartbeat.stop()
            with suppress(httpx.HTTPError):
                runtime.PushTaskOutput(runtime_pb2.PushTaskOutputRequest(sub_status=internals.SubStatus.COMPLETED))

    def _nodes(self) -> Iterable[NodeInfo]:
        return self._control.ListNodes(control_pb2.ListNodesRequest()).nodes_info

    def _wait_for_replies(self, seen: int) -> int:
        response = self._http.get(WAIT_FOR_REPLIES, params={"seen": seen, "s": LOOK_AT_NODES_EVERY_S})
        return int(response.raise_for_status().text)

    def _connected(self, kind: type[Client], *interceptors: Any) -> Client:
        client = kind(self.options["base_url"], interceptors=interceptors, verify=False)
        services.use_connection(client, self._http)
        return client


@dataclass
class _Awaited:
    request: Message
    activated_at: str | None
    reply_id: str | None = None
    # The reply's objects by id, each empty until the node has sent it.
    objects: dict[str, bytes] = field(default_factory=dict)


class LinkGrid(services.RuntimeGrid):
    """Replaces Flower's Grid, which polls every 3 s and lets one half-sent reply hold up all the others."""

    def __init__(
        self,
        runtime: services.RuntimeHttpClient,
        wait_for_replies: Callable[[int], int],
        enrolled_sites: EnrolledSites,
    ) -> None:
        super().__init__(runtime)
        self._wait_for_replies, self._enrolled_sites = wait_for_replies, enrolled_sites
        self._seen = -1

    def get_nodes(self) -> Iterable[NodeInfo]:
        names = self._enrolled_sites()
        nodes = [node for node in super().get_nodes() if node.public_key in names]
        for node in nodes:
            node.name = names[node.public_key]
        return nodes

    def send_and_receive(self, requests: Iterable[Message], *, timeout: float | None = None) -> Iterable[Message]:
        """Return the replies that come in time. A node that disconnects or restarts gets a `messages.lost` reply."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        requests, activations = list(requests), self._activations()
        self.push_messages(requests)
        awaited = {m.metadata.message_id: _Awaited(m, activations.get(m.metadata.dst_node_id)) for m in requests}
        replies, looked_at = [], time.monotonic()
        while awaited and time.monotonic() < deadline:
            self._seen = self._wait_for_replies(self._seen)
            if time.monotonic() > looked_at + LOOK_AT_NODES_EVERY_S:
                activations, looked_at = self._activations(), time.monotonic()
            self._note_arrivals(awaited)
            for message_id, each in list(awaited.items()):
                reply = self._whole_reply(each)
                if reply is None and activations.get(each.request.metadata.dst_node_id, "") != each.activated_at:
                    reply = messages.lost(each.request)
                if reply is not None:
                    replies.append(reply)
                    del awaited[message_id]
        # When a request expires, the SuperLink makes up an error reply. That does not count as the node's reply.
        return [r for r in replies if not r.has_error() or r.error.code != internals.ErrorCode.MESSAGE_UNAVAILABLE]

    def _activations(self) -> dict[int, str]:
        return {node.node_id: node.last_activated_at for node in self.get_nodes()}

    def _note_arrivals(self, awaited: dict[str, _Awaited]) -> None:
        if unanswered := [message_id for message_id, each in awaited.items() if each.reply_id is None]:
            pulled = self.runtime.PullMessages(runtime_pb2.PullAppMessagesRequest(message_ids=unanswered))
            for envelope, tree in zip(pulled.messages_list, pulled.message_object_trees, strict=True):
                if each := awaited.get(envelope.metadata.reply_to_message_id):
                    each.reply_id, each.objects = tree.object_id, dict.fromkeys(messages.object_ids(tree), b"")

    def _whole_reply(self, awaited: _Awaited) -> Message | None:
        if awaited.reply_id is None:
            return None
        call: dict[str, Any] = {"node": self.node, "run_id": awaited.request.metadata.run_id}
        for object_id in (object_id for object_id, content in awaited.objects.items() if not content):
            pulled = self.runtime.PullObject(message_pb2.PullObjectRequest(object_id=object_id, **call))
            if not pulled.object_available:
                return None if pulled.object_found else messages.lost(awaited.request)
            awaited.objects[object_id] = pulled.object_content
        self.runtime.ConfirmMessageReceived(
            message_pb2.ConfirmMessageReceivedRequest(message_object_id=awaited.reply_id, **call)
        )
        # A node writes the metadata inside its objects itself, so the sender is taken from our own request.
        reply = messages.inflate(awaited.reply_id, awaited.objects)
        if reply is not None and reply.has_error():
            return Message(reply.error, reply_to=awaited.request)
        if reply is not None and isinstance(reply.content, RecordDict):
            return Message(reply.content, reply_to=awaited.request)
        return Fault.SITE_FAILED.reply_to(awaited.request)
