"""`/healthz` and `/metrics` of the coordinator, on loopback.

They have a thread of their own, so that they can tell when the gateway hangs.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import get_args

import uvicorn
from prometheus_client.core import GaugeMetricFamily
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from glucofed.deployment import monitoring
from glucofed.deployment.enrolment import Address
from glucofed.deployment.listening import UVICORN_OPTIONS, listen
from glucofed.errors import GlucofedError
from glucofed_server.hosting import certificates
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.state import RunStatus
from glucofed_server.hosting.status import status

HOST = "127.0.0.1"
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

    routes = [
        Route(monitoring.HEALTH, lambda _: monitoring.health(checks)),
        Route(monitoring.METRICS, lambda _: _metrics(folder)),
    ]
    server = uvicorn.Server(uvicorn.Config(Starlette(routes=routes), lifespan="off", **UVICORN_OPTIONS))
    with listen(HOST, Address.checked({"host": HOST, "port": port}, "--monitor-").port) as listener:
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield
        finally:
            server.should_exit = True
            thread.join()


def _metrics(folder: CoordinatorFolder) -> Response:
    try:
        found = status(folder)
    except GlucofedError:
        return Response(status_code=503)
    sites, runs = Counter(dict.fromkeys(SITE_STATES, 0)), Counter(dict.fromkeys(get_args(RunStatus), 0))
    sites.update(site["state"] for site in found["sites"])
    runs.update(run["status"] for run in found["runs"])
    schedules = Counter({"waiting": 0, "skipped": 0})
    schedules.update("skipped" if schedule["is_skipping"] else "waiting" for schedule in found["schedules"])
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
