"""A folder on each machine for the workers' copies of patients' records. It lasts as long as one use of Ray."""

import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from glucofed.utils.files import make_folder
from glucofed.utils.progress import LOGGER

REMOVAL_WAIT_S = 30


@dataclass(frozen=True)
class Scratch:
    name: str = field(default_factory=lambda: f"glucofed-{secrets.token_hex(8)}")

    @property
    def folder(self) -> Path:
        """On the machine that asks."""
        return Path(tempfile.gettempdir(), self.name)

    def new_folder(self) -> Path:
        make_folder(self.folder)
        return Path(tempfile.mkdtemp(prefix="worker-", dir=self.folder))

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def remove_from_cluster(self) -> None:
        """This also takes away what a killed worker has left."""
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        here, removal = ray.get_runtime_context().get_node_id(), ray.remote(num_cpus=0, max_retries=0)(Scratch.remove)
        hosts = {
            removal.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)).remote(
                self
            ): node["NodeManagerAddress"]
            for node in ray.nodes()
            if node["Alive"] and node["NodeID"] != here
        }
        if hosts:
            ray.wait(list(hosts), num_returns=len(hosts), timeout=REMOVAL_WAIT_S)
        for task, host in hosts.items():
            try:
                ray.get(task, timeout=0)
            except ray.exceptions.RayError:
                LOGGER.warning("Patients' records may be left in %s, in the temporary folder of %s.", self.name, host)


@contextmanager
def local_scratch() -> Iterator[Scratch]:
    scratch = Scratch()
    try:
        yield scratch
    finally:
        scratch.remove()
