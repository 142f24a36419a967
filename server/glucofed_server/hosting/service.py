"""`coordinator start`: the gateway, the SuperLink behind it, and the maintenance that keeps both in order."""

import asyncio
import secrets
import socket
import ssl
import subprocess
import time
from contextlib import ExitStack, closing
from datetime import UTC, datetime

import uvicorn

from glucofed.deployment import listening
from glucofed.deployment.children import Child, end, spawn, until_stopped
from glucofed.deployment.enrolment import Address, is_loopback
from glucofed.errors import GlucofedError
from glucofed.flower.link import Link
from glucofed.utils.files import is_locked, locked
from glucofed.utils.progress import LOGGER
from glucofed_server.hosting.administration import warn_of_expiry
from glucofed_server.hosting.folder import CoordinatorFolder, LinkAddress
from glucofed_server.hosting.gateway import Gateway
from glucofed_server.hosting.latest import LatestModels
from glucofed_server.hosting.monitoring import monitored
from glucofed_server.hosting.retention import Retention

MAINTENANCE_EVERY_S = 1.0
WARN_EVERY_S = 86_400
MAX_PAUSE_S, PAUSE_AFTER_FAILURE_S = 30, 10


def serve(folder: CoordinatorFolder, listen: str | None, monitor_port: int | None) -> None:
    """Returns when stopped."""
    hosts, port = folder.state.address()
    listen = listen or (hosts[0] if all(map(is_loopback, hosts)) else "::" if ":" in hosts[0] else "0.0.0.0")
    warn_of_expiry(folder)
    with ExitStack() as stack:
        stack.enter_context(until_stopped())
        stack.enter_context(locked(folder.start_lock, f"The coordinator in {folder.path} is already started."))
        folder.link_file.unlink(missing_ok=True)
        if not folder.retention_file.exists():
            Retention().write_json(folder.retention_file)
        public, private = (
            stack.enter_context(listening.listen(*where)) for where in ((listen, port), ("127.0.0.1", 0))
        )
        address = LinkAddress(port=private.getsockname()[1], token=secrets.token_urlsafe(32))
        address.write_json(folder.link_file)
        stack.callback(folder.link_file.unlink, missing_ok=True)
        gateway = Gateway(folder, stack.enter_context(closing(Link(address.port, address.token))))
        config = uvicorn.Config(gateway, lifespan="off", ssl_certfile=folder.server_file, **listening.UVICORN_OPTIONS)
        config.load()
        assert config.ssl is not None
        config.ssl.minimum_version = ssl.TLSVersion.TLSv1_2
        maintenance = stack.enter_context(closing(_Maintenance(folder, gateway, private, config.ssl)))
        if monitor_port is not None:
            stack.enter_context(monitored(folder, monitor_port, maintenance.is_alive))
        LOGGER.info("Listening on %s port %d. Sites connect to %s.", listen, port, Address(host=hosts[0], port=port))
        asyncio.run(_run(uvicorn.Server(config), public, maintenance))


async def _run(server: uvicorn.Server, public: socket.socket, maintenance: "_Maintenance") -> None:
    serving = asyncio.create_task(server.serve([public]))
    while not (await asyncio.wait([serving], timeout=MAINTENANCE_EVERY_S))[0]:
        try:
            if not server.should_exit:
                maintenance.run_once()
        except (GlucofedError, OSError) as error:
            LOGGER.error("%s", error)
    await serving


class _Maintenance:
    def __init__(
        self, folder: CoordinatorFolder, gateway: Gateway, private: socket.socket, tls: ssl.SSLContext
    ) -> None:
        self._folder, self._gateway, self._private, self._tls = folder, gateway, private, tls
        self._certificate = folder.server_file.read_bytes()
        self._warned_at = time.monotonic()
        # A site is offered a model once for each time that it connects, since its policy may refuse it.
        self._offered: set[tuple[str, int, str]] = set()
        # A delivery or a scheduled run. A separate process keeps torch out of the gateway's.
        self._job: Child | None = None
        self._ran_at, self._schedule_after = time.monotonic(), time.monotonic()
        self._superlink = self._start_superlink()

    def is_alive(self) -> bool:
        """Maintenance shares the gateway's event loop, and so stops when that hangs."""
        return time.monotonic() - self._ran_at < MAX_PAUSE_S

    def run_once(self) -> None:
        self._ran_at = time.monotonic()
        if self._superlink.poll() is not None:
            LOGGER.error(
                "The SuperLink ended, and is being started again. A run that was not scheduled needs --resume."
            )
            self._superlink = self._start_superlink()
        if (certificate := self._folder.server_file.read_bytes()) != self._certificate:
            self._certificate = certificate
            self._tls.load_cert_chain(self._folder.server_file)
            LOGGER.info("The renewed certificate is in use.")
        if time.monotonic() > self._warned_at + WARN_EVERY_S:
            self._warned_at = time.monotonic()
            warn_of_expiry(self._folder)
        if self._job is not None and (code := self._job.poll()) is not None:
            self._job = None
            self._schedule_after = time.monotonic() + (PAUSE_AFTER_FAILURE_S if code else 0)
        if self._job is None and not is_locked(self._folder.run_lock):
            self._job = self._deliver_to_latecomers() or self._start_due_schedule()

    def close(self) -> None:
        end(*filter(None, (self._job, self._superlink)))

    def _start_superlink(self) -> Child:
        handle = self._private.fileno()
        return spawn("glucofed_server.hosting.superlink", self._folder.link_file, handle, handles=[handle])

    def _start_due_schedule(self) -> Child | None:
        if time.monotonic() < self._schedule_after:
            return None
        name = self._folder.schedules.first_due(datetime.now(UTC))
        return None if name is None else spawn("glucofed_server.hosting.scheduled_run", self._folder.path, name)

    def _deliver_to_latecomers(self) -> Child | None:
        if (run := LatestModels(self._folder).run_id()) is None:
            return None
        lacking = {*self._folder.state.sites_without(run)} - self._folder.state.incompatible_sites().keys()
        connections = self._gateway.connections
        if offers := {(name, connections[name], run) for name in lacking if connections[name]} - self._offered:
            self._offered |= offers
            names = sorted(name for name, *_ in offers)
            LOGGER.info("Offering the model of run %s to %s.", run, ", ".join(names))
            arguments = ("coordinator", "deliver", *names, "--dir", self._folder.path)
            return spawn("glucofed", *arguments, output=subprocess.DEVNULL)
        return None
