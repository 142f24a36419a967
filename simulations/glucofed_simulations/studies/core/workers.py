"""Tasks on Ray's workers. Arrays travel as safetensors."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np

from glucofed.errors import GlucofedError, RunFailedError
from glucofed.models.networks.device import training_on
from glucofed.privacy.masking import Octets
from glucofed.utils.arrays import from_safetensors, to_safetensors
from glucofed_simulations.config import RaySettings
from glucofed_simulations.engine.pool import Actor, WorkerLost, ray_pool
from glucofed_simulations.engine.worker import RayWorker
from glucofed_simulations.studies.core.tasks import Task
from glucofed_simulations.studies.core.worker_context import WorkerContext

# The study's setup as JSON, the task, what it is given, and the patients' records.
Order = tuple[str, Task, bytes, Octets]
# Takes named orders, and yields each name with the result, or else the cause of the failure, in any order.
Workers = Callable[[Iterable[tuple[str, Order]]], Iterator[tuple[str, bytes | str]]]
WorkerEngine = Callable[[RaySettings, int], AbstractContextManager[Workers]]


def perform(worker: RayWorker, setup_json: str, task: Task, given: bytes, cohort: Octets) -> bytes | str:
    try:
        context = worker.kept(setup_json, partial(WorkerContext, setup_json, cohort))
        with np.errstate(all="ignore"), training_on(context.setup.device):
            return to_safetensors(task.run(context, from_safetensors(given)))
    except (GlucofedError, RunFailedError) as error:
        lines = str(error).strip().splitlines()
        # The last line of a site's traceback names the cause.
        return " ".join(dict.fromkeys([lines[0], lines[-1].strip()]))
    except Exception as error:
        return f"{type(error).__name__}: {error}"


@contextmanager
def ray_workers(settings: RaySettings, useful_workers: int) -> Iterator[Workers]:
    cohorts: dict[str, Any] = {}

    def call_for(job: tuple[str, Order], _: Actor) -> tuple[Any, ...]:
        import ray

        setup_json, task, given, cohort = job[1]
        if setup_json not in cohorts:
            cohorts[setup_json] = ray.put(cohort)
        return perform, setup_json, task, given, cohorts[setup_json]

    def workers(orders: Iterable[tuple[str, Order]]) -> Iterator[tuple[str, bytes | str]]:
        for (name, _), result in pool.run(call_for, orders):
            yield name, f"Its Ray worker was lost ({result.cause})." if isinstance(result, WorkerLost) else result

    with ray_pool(settings, useful_workers) as pool:
        yield workers
