"""Ray's workers, for simulations and studies alike. A lost worker is replaced, and its job is done again."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any, TypeVar

from glucofed.deployment.children import cores
from glucofed.errors import RunFailedError
from glucofed.utils.progress import LOGGER
from glucofed_simulations.config import RaySettings
from glucofed_simulations.engine.ray_session import cluster_cores, ray_session
from glucofed_simulations.engine.registered import packed_plugins
from glucofed_simulations.engine.worker import RayWorker, WorkerFolders

# How often a job or a worker's start is tried, if the worker is lost each time.
MAX_ATTEMPTS = 3
# How long `ready_workers` waits for all workers. A shared cluster may have no core for some of them.
START_WAIT_S = 30
CLUSTER_HINT = "Every machine of the cluster needs the same version of glucofed, with any models of your own."

Work = TypeVar("Work")
# Ray's handles for a `RayWorker`, and for the result of a call to one.
Actor = Any
Pending = Any


@dataclass(frozen=True)
class WorkerLost:
    """Stands for the result of a job whose worker was lost at every attempt."""

    attempts: int
    cause: str


@contextmanager
def ray_pool(settings: RaySettings, useful_workers: int) -> Iterator["WorkerPool"]:
    """A worker for each core of the cluster. Without a cluster, Ray is started with at most `useful_workers` cores."""
    folders = WorkerFolders()
    with ExitStack() as stack:
        stack.callback(folders.remove)
        stack.enter_context(ray_session(settings.address, settings.workers or min(cores(), useful_workers)))
        stack.callback(folders.remove_from_cluster)
        plugins = stack.enter_context(packed_plugins())
        try:
            yield stack.enter_context(closing(WorkerPool(folders, plugins)))
        except RunFailedError as error:
            if settings.address:
                raise RunFailedError(f"{error}\n{CLUSTER_HINT}") from None
            raise


class WorkerPool:
    def __init__(self, folders: WorkerFolders, plugins: bytes) -> None:
        import ray

        self._folders, self._plugins = folders, plugins
        self._actor_class: Any = ray.remote(num_cpus=1)(RayWorker)
        self._ready: list[Actor] = []
        # Each worker that has yet to say that it is ready, and how many it replaces that never did.
        self._starting: dict[Pending, tuple[Actor, int]] = {}
        self._all_due_at = time.monotonic() + START_WAIT_S
        for _ in range(cluster_cores()):
            self._prepare(self._actor_class.remote(folders))

    def close(self) -> None:
        import ray

        for worker in (*self._ready, *(worker for worker, _ in self._starting.values())):
            ray.kill(worker)

    def ready_workers(self, deadline: float) -> list[Actor]:
        """At least one, unless the deadline passes. The replacement for a lost host's worker may never come."""
        while self._starting:
            prepared = _next_done(self._starting, min(self._all_due_at, deadline) if self._ready else deadline)
            if prepared is None:
                break
            self._admit(prepared)
        self._all_due_at = 0
        return list(self._ready)

    def run(
        self,
        call_for: Callable[[Work, Actor], tuple[Any, ...]],
        jobs: Iterable[Work] = (),
        placed_jobs: Mapping[Actor, Iterable[Work]] | None = None,
        deadline: float = math.inf,
    ) -> Iterator[tuple[Work, Any]]:
        """Yield each job that is done by the deadline with its result or `WorkerLost`, in any order.

        `call_for` gives the arguments of `RayWorker.call`. Any worker may take `jobs`, while `placed_jobs` are left to
        their own worker for as long as it lives.
        """
        import ray

        # Each job goes with the number of its attempt.
        for_anyone: Iterator[tuple[Work, int]] = zip(jobs, repeat(1))
        for_one = {worker: zip(own, repeat(1)) for worker, own in (placed_jobs or {}).items()}
        running: dict[Pending, tuple[Actor, Work, int]] = {}

        def idle_workers() -> list[Actor]:
            busy = {worker for worker, _, _ in running.values()}
            return [worker for worker in self._ready if worker not in busy]

        def hand_out() -> None:
            for worker in idle_workers():
                for job, attempt in chain(for_one.get(worker, ()), for_anyone):
                    running[worker.call.remote(*call_for(job, worker))] = worker, job, attempt
                    break

        hand_out()
        while running or not self._ready:
            done = _next_done([*running, *self._starting], deadline)
            if done is None:
                return
            if done in self._starting:
                self._admit(done)
                hand_out()
                continue
            worker, job, attempt = running.pop(done)
            try:
                result: Any = ray.get(done)
            except ray.exceptions.RayTaskError as error:
                raise RunFailedError(f"A Ray worker failed: {_cause_of(error)}") from None
            except ray.exceptions.RayError as error:
                self._replace(worker, idle_workers())
                result = WorkerLost(attempt, _cause_of(error))
                for_anyone = chain(for_one.pop(worker, ()), for_anyone)
            is_repeated = isinstance(result, WorkerLost) and attempt < MAX_ATTEMPTS
            if is_repeated:
                LOGGER.warning("A Ray worker was lost, so its work is done again.")
                for_anyone = chain([(job, attempt + 1)], for_anyone)
            hand_out()
            if not is_repeated:
                yield job, result

    def _prepare(self, worker: Actor, failed_starts: int = 0) -> None:
        self._starting[worker.prepare.remote(self._plugins)] = worker, failed_starts

    def _admit(self, prepared: Pending) -> None:
        import ray

        worker, failed_starts = self._starting.pop(prepared)
        try:
            ray.get(prepared)
            self._ready.append(worker)
        except ray.exceptions.RayError as error:
            if isinstance(error, ray.exceptions.RayTaskError) or failed_starts + 1 >= MAX_ATTEMPTS:
                raise RunFailedError(f"A Ray worker cannot start: {_cause_of(error)}") from None
            self._prepare(self._actor_class.remote(self._folders), failed_starts + 1)

    def _replace(self, lost: Actor, idle: list[Actor]) -> None:
        """Idle workers may have gone with the same host. Unless they answer first, they would use up the attempts."""
        import ray

        ray.kill(lost)
        self._ready = [worker for worker in self._ready if worker not in idle]
        for worker in idle:
            self._prepare(self._actor_class.remote(self._folders) if worker is lost else worker)


def _next_done(pending: Iterable[Pending], deadline: float) -> Pending | None:
    """None if nothing is done by the deadline."""
    import ray

    done, _ = ray.wait(list(pending), timeout=None if deadline == math.inf else max(deadline - time.monotonic(), 0))
    return done[0] if done else None


def _cause_of(error: Exception) -> str:
    """Ray's errors hold a traceback, whose last line names the cause."""
    return str(error).strip().splitlines()[-1]
