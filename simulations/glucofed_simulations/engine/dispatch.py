"""The ClientApp on Flower's Ray engine."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from flwr.app import Context, Message

from glucofed.errors import RunFailedError
from glucofed.flower.simulated import ClientCall, Dispatch, client_actors
from glucofed_client.app import load as load_client_app
from glucofed_client.node.warm_up import warm_up
from glucofed_simulations.engine.ray_session import ray_session
from glucofed_simulations.engine.registered import packed_plugins, unpack_plugins

# This keeps every worker busy, while the queued requests still fit in Ray's object store.
QUEUED_PER_WORKER = 10


@contextmanager
def ray_dispatch(address: str | None, workers: int) -> Iterator[Dispatch]:
    with ray_session(address, workers), packed_plugins() as plugins:
        import ray

        actors = client_actors(load_client_app)
        for actor in actors:
            actor.__ray_call__.remote(warm_up)
        if plugins:
            _hand_out(plugins, actors)

        def submit(message: Message, context: Context) -> Any:
            """A node always goes to the same worker, where its patients' windows are cached."""
            actor = actors[context.node_id % len(actors)]
            return actor.run.remote(load_client_app, message, str(context.node_id), context)

        def dispatch(tasks: Sequence[ClientCall], timeout_s: float | None) -> Iterator[Message]:
            deadline = None if timeout_s is None else time.monotonic() + timeout_s
            waiting = list(reversed(tasks))
            running: list[Any] = []
            while waiting or running:
                while waiting and len(running) < QUEUED_PER_WORKER * len(actors):
                    running.append(submit(*waiting.pop()))
                ready, running = ray.wait(running, timeout=deadline and max(deadline - time.monotonic(), 0))
                if not ready:
                    return
                try:
                    yield ray.get(ready[0])[1]
                except ray.exceptions.RayError as error:
                    cause = f"{type(error).__name__}: {str(error).strip().splitlines()[-1]}"
                    raise RunFailedError(f"A Ray worker was lost ({cause}).") from None

        try:
            yield dispatch
        finally:
            for actor in actors:
                ray.kill(actor)


def _hand_out(plugins: bytes, actors: Sequence[Any]) -> None:
    import ray

    try:
        ray.get([actor.__ray_call__.remote(lambda _actor: unpack_plugins(plugins)) for actor in actors])
    except ray.exceptions.RayError as error:
        cause = str(error).strip().splitlines()[-1]
        raise RunFailedError(f"A Ray worker cannot load what this program has registered: {cause}") from None
