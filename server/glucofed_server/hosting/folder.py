"""The layout of a coordinator's folder."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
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


class CoordinatorFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.state_file = path / "state.db"
        self.authority_file = path / "ca.crt"
        self.authority_key_file = path / "ca.key"
        # The server's key and certificate, in one file so that renewal changes both at once.
        self.server_file = path / "server.pem"
        self.link_file = path / "link.json"
        self.progress_file = path / "progress.json"
        self.run_list_file = path / "runs.html"
        self.retention_file = path / "retention.json"
        self.start_lock = path / "start.lock"
        self.run_lock = path / "run.lock"
        self.latest_model = path / "model"
        self.model_history = path / "history"
        self.schedules = ScheduleStore(path / "schedules.json")
        self.state = StateDatabase(self.state_file)
        self.audit = AuditLog(path)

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
