"""A real federation on one machine: a coordinator and its sites as separate processes, over TLS on loopback."""

import socket
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Self

import yaml

from glucofed.deployment.children import Child, end, spawn
from glucofed.errors import RunFailedError
from glucofed.records.plain_table import write_plain_table
from glucofed.records.timeline import Timeline
from glucofed.utils.files import open_file, write_text
from glucofed_client import Site
from glucofed_client.policy import DEFAULT_POLICY, NO_FLOORS
from glucofed_client.storage.folder import SiteFolder
from glucofed_server import Coordinator

HOST = "127.0.0.1"
COORDINATOR = "coordinator"
START_WAIT_S = 120


class LocalFederation:
    """Each party has a folder and a log under `root`, named after it. Leaving the block ends every process."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.port = free_port()
        self.coordinator = Coordinator.init(root / COORDINATOR, HOST, port=self.port)
        self.processes: dict[str, Child] = {}

    def __enter__(self) -> Self:
        self.start(COORDINATOR)
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        self.stop(*self.processes.keys() - {COORDINATOR})
        self.stop(*self.processes)

    def add_site(
        self,
        name: str,
        timelines: Sequence[Timeline],
        floors: Mapping[str, int] = NO_FLOORS,
        attributes: Path | None = None,
    ) -> Site:
        """`floors` replace those of the initial policy."""
        data = self.root / f"{name}-data"
        for number, timeline in enumerate(timelines):
            write_plain_table([timeline], data / f"{number}.csv")
        self.wait_until(lambda: self.coordinator.status()["started"])
        policy = yaml.safe_load(DEFAULT_POLICY) | dict(floors)
        write_text(SiteFolder(self.root / name).policy_file, yaml.safe_dump(policy))
        return Site.join(self.root / name, self.coordinator.invite(name), data=data, attributes=attributes)

    def start(self, *names: str, options: Sequence[object] = ()) -> None:
        for name in names:
            with open_file(self.log(name), "ab") as log:
                role = COORDINATOR if name == COORDINATOR else "site"
                self.processes[name] = spawn(
                    "glucofed", role, "start", "--dir", self.root / name, *options, output=log, errors=log
                )

    def stop(self, *names: str) -> None:
        end(*map(self.processes.pop, names))

    def log(self, name: str) -> Path:
        return self.root / f"{name}.log"

    def online(self) -> set[str]:
        return {site["name"] for site in self.coordinator.status()["sites"] if site["state"] == "online"}

    def wait_until(self, done: Callable[[], object]) -> None:
        await_processes(done, {self.log(name): process for name, process in self.processes.items()}, START_WAIT_S)


def await_processes(done: Callable[[], object], by_log: Mapping[Path, Child], wait_s: float) -> None:
    """Wait for something that the processes bring about. If one of them ends, or time runs out, the logs say why."""
    deadline = time.monotonic() + wait_s
    while not done():
        for log, process in by_log.items():
            if process.poll() is not None:
                raise RunFailedError(f"The process of {log.stem} ended. Its log:\n{log.read_text()}")
        if time.monotonic() > deadline:
            logs = "\n".join(log.read_text() for log in by_log)
            raise RunFailedError(f"The local processes were not ready within {wait_s} s. Their logs:\n{logs}")
        time.sleep(0.1)


def free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return int(server.getsockname()[1])
