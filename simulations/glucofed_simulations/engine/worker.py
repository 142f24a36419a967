"""A Ray worker, and its folder for copies of patients' records. Its machine need share no folder with another."""

import secrets
import shutil
import tempfile
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from glucofed.utils.files import make_folder, remove, without_flushing
from glucofed.utils.progress import LOGGER
from glucofed_client.node.warm_up import warm_up
from glucofed_simulations.engine.registered import unpack_plugins

State = TypeVar("State")
REMOVAL_WAIT_S = 30


@dataclass(frozen=True)
class WorkerFolders:
    """The folder, on each machine, that holds those of its workers. It lasts as long as the pool."""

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

        here = ray.get_runtime_context().get_node_id()
        removal = ray.remote(num_cpus=0, max_retries=0)(WorkerFolders.remove)
        hosts = {}
        for node in ray.nodes():
            if node["Alive"] and node["NodeID"] != here:
                there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
                hosts[removal.options(scheduling_strategy=there).remote(self)] = node["NodeManagerAddress"]
        if hosts:
            ray.wait(list(hosts), num_returns=len(hosts), timeout=REMOVAL_WAIT_S)
        for task, host in hosts.items():
            try:
                ray.get(task, timeout=0)
            except ray.exceptions.RayError:
                LOGGER.warning("Patients' records may be left in %s, in the temporary folder of %s.", self.name, host)


class RayWorker:
    def __init__(self, folders: WorkerFolders) -> None:
        self._folders = folders
        self._kept: dict[Hashable, tuple[Path, Any]] = {}

    def prepare(self, plugins: bytes) -> None:
        warm_up()
        unpack_plugins(plugins)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function is given this worker first. What it writes is thrown away after a crash."""
        with without_flushing():
            return function(self, *arguments)

    def kept(self, owner: Hashable, make: Callable[[Path], State]) -> State:
        """What a run or a study keeps here between calls, made in a new folder. Only the latest owner's is kept."""
        if owner not in self._kept:
            for finished, _ in self._kept.values():
                remove(finished)
            folder = self._folders.new_folder()
            self._kept = {owner: (folder, make(folder))}
        return self._kept[owner][1]
