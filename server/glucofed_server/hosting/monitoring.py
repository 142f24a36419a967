"""`/healthz` and `/metrics` of the coordinator, on loopback.

They have a thread of their own, so that they can tell when the gateway hangs.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import get_args

from prometheus_client.core import GaugeMetricFamily

from glucofed.deployment import monitoring
from glucofed.deployment.enrolment import Address
from glucofed.errors import GlucofedError
from glucofed_server.hosting import certificates
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.state import RunStatus
from glucofed_server.hosting.status import status

HOST, REQUEST_WAIT_S = "127.0.0.1", 10
SITE_STATES = ("online", "incompatible", "offline", "revoked", "invited", "invitation expired")


@contextmanager
def monitored(folder: CoordinatorFolder, port: int, is_gateway_alive: Callable[[], bool]) -> Iterator[None]:
    def ask_superlink() -> None:
        with folder.link() as link:
            link.online_keys()

    checks = {
        "gateway": is_gateway_alive,
        "superlink": ask_superlink,
        "database": folder.state.sites,
        "certificate": lambda: certificates.expiry(folder) > datetime.now(UTC),
        "schedules": folder.schedules.read,
    }

    class Handler(BaseHTTPRequestHandler):
        timeout = REQUEST_WAIT_S

        def do_GET(self) -> None:
            routes = {
                monitoring.HEALTH: lambda: monitoring.health(checks),
                monitoring.METRICS: lambda: _metrics(folder),
            }
            answer = routes.get(self.path.partition("?")[0], lambda: monitoring.Answer(404, b"", "text/plain"))()
            self.send_response(answer.status)
            self.send_header("content-type", answer.media_type)
            self.send_header("content-length", str(len(answer.body)))
            self.end_headers()
            self.wfile.write(answer.body)

        def log_message(self, format: str, *args: object) -> None:
            """A line for every scrape would drown the service's log."""

    try:
        server = ThreadingHTTPServer((HOST, Address.checked({"host": HOST, "port": port}, "--monitor-").port), Handler)
    except OSError as error:
        raise GlucofedError(f"Cannot listen on {HOST} port {port}: {error.strerror}.") from None
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def _metrics(folder: CoordinatorFolder) -> monitoring.Answer:
    try:
        found = status(folder)
    except GlucofedError:
        return monitoring.Answer(503, b"", "text/plain")
    sites, runs = Counter(dict.fromkeys(SITE_STATES, 0)), Counter(dict.fromkeys(get_args(RunStatus), 0))
    sites.update(site["state"] for site in found["sites"])
    runs.update(run["status"] for run in found["runs"])
    schedules = Counter({"waiting": 0, "skipped": 0})
    schedules.update("skipped" if each["is_skipping"] else "waiting" for each in found["schedules"])
    days = (datetime.fromisoformat(found["certificate_expires"]) - datetime.now(UTC)).days
    return monitoring.metrics(
        [
            monitoring.gauge("glucofed_coordinator_sites", "Sites, by state.", "state", sites),
            monitoring.gauge("glucofed_coordinator_runs", "Runs, by status.", "status", runs),
            monitoring.gauge(
                "glucofed_coordinator_schedules",
                "Schedules, by whether their last run was skipped.",
                "state",
                schedules,
            ),
            GaugeMetricFamily("glucofed_coordinator_certificate_days", "Days until the certificate expires.", days),
        ]
    )
