"""The layout of a coordinator's folder."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import httpx

from glucofed.config.settings import Settings
from glucofed.deployment.audit import AuditLog
from glucofed.errors import GlucofedError, RunFailedError
from glucofed.flower.link import Link
from glucofed.utils.files import is_locked, locked
from glucofed_server.hosting.schedules import ScheduleStore
from glucofed_server.hosting.state import StateDatabase


class LinkAddress(Settings):
    """link.json: how this coordinator's own commands reach its SuperLink."""

    format: Literal[1] = 1
    port: int
    token: str


@dataclass(frozen=True)
class CoordinatorFolder:
    path: Path

    @property
    def state_file(self) -> Path:
        return self.path / "state.db"

    @property
    def authority_file(self) -> Path:
        return self.path / "ca.crt"

    @property
    def authority_key_file(self) -> Path:
        return self.path / "ca.key"

    @property
    def server_file(self) -> Path:
        """The server's key and certificate, in one file so that renewal changes both at once."""
        return self.path / "server.pem"

    @property
    def link_file(self) -> Path:
        return self.path / "link.json"

    @property
    def start_lock(self) -> Path:
        return self.path / "start.lock"

    @property
    def run_lock(self) -> Path:
        return self.path / "run.lock"

    @property
    def latest_model(self) -> Path:
        return self.path / "model"

    @property
    def model_history(self) -> Path:
        return self.path / "history"

    @property
    def progress_file(self) -> Path:
        return self.path / "progress.json"

    @property
    def run_list_file(self) -> Path:
        return self.path / "runs.html"

    @property
    def retention_file(self) -> Path:
        return self.path / "retention.json"

    @property
    def schedules(self) -> ScheduleStore:
        return ScheduleStore(self.path / "schedules.json")

    @property
    def state(self) -> StateDatabase:
        return StateDatabase(self.state_file)

    @property
    def audit(self) -> AuditLog:
        return AuditLog(self.path)

    def one_run_at_a_time(self) -> AbstractContextManager[None]:
        return locked(self.run_lock, "A run is in progress. Wait for it to end, or stop it with Ctrl-C.")

    def is_started(self) -> bool:
        return is_locked(self.start_lock) and self.link_file.exists()

    @contextmanager
    def link(self) -> Iterator[Link]:
        if not self.is_started():
            raise GlucofedError(f"The coordinator is not started. Run: glucofed coordinator start --dir {self.path}")
        address = LinkAddress.read_json(self.link_file)
        try:
            with closing(Link(address.port, address.token)) as link:
                yield link
        except httpx.HTTPError as error:
            raise RunFailedError(
                f"The coordinator's SuperLink stopped answering ({type(error).__name__}). "
                "Check that `glucofed coordinator start` is running."
            ) from None
