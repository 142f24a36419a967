"""The ServerApp and ClientApp on Flower's Ray engine. Every use of Flower's internals is in this module.

Flower's own launchers poll for messages and run the ServerApp on a thread that Ctrl-C cannot reach. This Grid hands
messages straight to the engine's pool of actors, from the calling thread.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from uuid import uuid4

from flwr.app import Context, Error, Message, RecordDict, UserConfig
from flwr.clientapp import ClientApp
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.serverapp import Grid
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from glucofed_client.app import app as client_app
from glucofed_server.app import app as server_app
from glucofed_simulations.ray_session import ray_session

RUN_ID = 1
FIRST_NODE_ID = SUPERLINK_NODE_ID + 1

Job = tuple[Message, Context]
# Runs the ClientApp on each job, and yields the replies that are ready within a timeout, in any order.
Deliver = Callable[[Sequence[Job], float | None], Iterable[Message]]


def run_apps(run_config: UserConfig, node_configs: Sequence[UserConfig], deliver: Deliver) -> None:
    TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = RUN_ID, 1, SUPERLINK_NODE_ID
    # Flower's strategies narrate each round as if it had one client, since they are shown one sum.
    flower_log = logging.getLogger("flwr")
    level = flower_log.level
    flower_log.setLevel(logging.ERROR)
    try:
        server_app(
            SimulatedGrid(node_configs, deliver), Context(RUN_ID, SUPERLINK_NODE_ID, {}, RecordDict(), run_config)
        )
    finally:
        flower_log.setLevel(level)


class SimulatedGrid(Grid):
    def __init__(self, node_configs: Sequence[UserConfig], deliver: Deliver) -> None:
        self._contexts = {
            node_id: Context(RUN_ID, node_id, config, RecordDict(), {})
            for node_id, config in enumerate(node_configs, FIRST_NODE_ID)
        }
        self._deliver = deliver
        self._pushed: dict[str, Message] = {}
        self._run = Run.create_empty(RUN_ID)

    @property
    def run(self) -> Run:
        return self._run

    def set_run(self, run: Run) -> None:
        self._run = run

    def get_node_ids(self) -> Iterable[int]:
        return list(self._contexts)

    def create_message(
        self, content: RecordDict, message_type: str, dst_node_id: int, group_id: str, ttl: float | None = None
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        pushed = {str(uuid4()): message for message in messages}
        for message_id, message in pushed.items():
            message.metadata.__dict__["_message_id"] = message_id
        self._pushed |= pushed
        return list(pushed)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self._replies(message_ids, None)

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> Iterable[Message]:
        return self._replies(self.push_messages(messages), timeout)

    def _replies(self, message_ids: Iterable[str], timeout_s: float | None) -> list[Message]:
        messages = map(self._pushed.pop, message_ids)
        return list(self._deliver([(m, self._contexts[m.metadata.dst_node_id]) for m in messages], timeout_s))


@contextmanager
def ray_delivery(address: str | None, workers: int) -> Iterator[Deliver]:
    """Flower's Ray backend, with one actor for each of the cluster's cores."""
    with ray_session(address, workers):
        import ray
        from flwr.server.superlink.fleet.vce.backend.raybackend import RayBackend

        backend = RayBackend({"client_resources": {"num_cpus": 1, "num_gpus": 0}})
        backend.build(_load_client_app)
        pool = backend.pool
        assert pool is not None
        actors: list[Any] = list(pool.pool)

        def deliver(jobs: Sequence[Job], timeout_s: float | None) -> Iterator[Message]:
            deadline = None if timeout_s is None else time.monotonic() + timeout_s
            waiting = list(reversed(jobs))
            running: dict[Any, Message] = {}
            while waiting or running:
                while waiting and pool.is_actor_available():
                    message, context = waiting.pop()
                    running[pool.submit(_call, (_load_client_app, message, str(context.node_id), context))] = message
                ready, _ = ray.wait(list(running), timeout=deadline and max(deadline - time.monotonic(), 0))
                if not ready:
                    return
                message = running.pop(ready[0])
                try:
                    yield pool.fetch_result_and_return_actor_to_pool(ready[0])[0]
                except ray.exceptions.RayError as error:
                    cause = f"its Ray worker was lost ({type(error).__name__}: {str(error).strip().splitlines()[-1]})"
                    yield Message(Error(ErrorCode.UNKNOWN, cause), reply_to=message)

        try:
            yield deliver
        finally:
            for actor in actors:
                ray.kill(actor)


def _load_client_app() -> ClientApp:
    return client_app


def _call(actor: Any, *arguments: Any) -> Any:
    return actor.run.remote(*arguments)
