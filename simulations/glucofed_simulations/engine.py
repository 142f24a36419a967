"""The ClientApp on Flower's Ray engine."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from flwr.app import Message

from glucofed.errors import RunFailedError
from glucofed.flower.simulated import Dispatch, Task, actor_pool
from glucofed_client.app import load as load_client_app
from glucofed_simulations.ray_session import ray_session


@contextmanager
def ray_dispatch(address: str | None, workers: int) -> Iterator[Dispatch]:
    with ray_session(address, workers):
        import ray

        pool = actor_pool(load_client_app)
        actors: list[Any] = list(pool.pool)

        def dispatch(tasks: Sequence[Task], timeout_s: float | None) -> Iterator[Message]:
            deadline = None if timeout_s is None else time.monotonic() + timeout_s
            waiting = list(reversed(tasks))
            running: list[Any] = []
            while waiting or running:
                while waiting and pool.is_actor_available():
                    message, context = waiting.pop()
                    running.append(pool.submit(_call, (load_client_app, message, str(context.node_id), context)))
                ready, running = ray.wait(running, timeout=deadline and max(deadline - time.monotonic(), 0))
                if not ready:
                    return
                try:
                    yield pool.fetch_result_and_return_actor_to_pool(ready[0])[0]
                except ray.exceptions.RayError as error:
                    cause = f"{type(error).__name__}: {str(error).strip().splitlines()[-1]}"
                    raise RunFailedError(f"A Ray worker was lost ({cause}).") from None

        try:
            yield dispatch
        finally:
            for actor in actors:
                ray.kill(actor)


def _call(actor: Any, *arguments: Any) -> Any:
    return actor.run.remote(*arguments)
