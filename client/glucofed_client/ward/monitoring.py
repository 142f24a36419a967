"""`/healthz` and `/metrics` of `site serve`. They need no token."""

from collections import Counter
from collections.abc import Callable, Mapping

from fastapi import APIRouter
from fastapi.responses import Response
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from glucofed.deployment import monitoring
from glucofed_client.storage.inventory import REMEDY
from glucofed_client.ward.registry import PatientRegistry

Checks = Mapping[str, Callable[[], object]]
REMEDIES = {
    "disk": "The disk of the site's folder is full. Free some space on it.",
    "readings": f"readings.db is missing, damaged or cannot be written. Stop the service. {REMEDY}",
    "erasures": f"forgotten.json is missing or damaged. {REMEDY}",
    "policy": "policy.yaml is missing or cannot be read. Mend it, or put it back. `glucofed site check` says more.",
    "access log": "access.db is missing, damaged or cannot be written. Put it back, or run `glucofed site restore`.",
    "tokens": "The file token or tokens.json cannot be used. `glucofed site token list` says why.",
    "exports": "The folder of exports is gone or cannot be read. Mount it, or put it back.",
    "forecasts": "Updating the forecasts fails. The service's log says why.",
    "feeds": "Following Nightscout sites has stopped. The service's log says why.",
}


def routes(registry: PatientRegistry, checks: Checks, answers: Counter[int]) -> APIRouter:
    """`answers` counts the service's answers by status."""
    router = APIRouter(tags=["Monitoring"])

    @router.get(monitoring.HEALTH)
    def get_health() -> Response:
        """200 if the service can do its work, and else 503 with the checks that fail and their remedies."""
        return monitoring.health(checks, REMEDIES)

    @router.get(monitoring.METRICS, response_class=Response)
    def get_metrics() -> Response:
        """Counts, in the text format of Prometheus."""
        patients = Counter({"live": 0, "stale": 0})
        patients.update(view.situation.status for view in registry.views())
        feeds = Counter({"working": 0, "failing": 0})
        feeds.update("failing" if state.fault else "working" for state in registry.follower.states().values())
        requests = CounterMetricFamily("glucofed_site_requests", "Answers since the start.", labels=["status"])
        for status, count in sorted(answers.copy().items()):
            requests.add_metric([str(status)], count)
        unreadable = len(registry.patients.left_out())
        families = [
            monitoring.gauge("glucofed_site_patients", "Patients, by whether a reading is recent.", "status", patients),
            monitoring.gauge("glucofed_site_feeds", "Followed Nightscout sites.", "state", feeds),
            GaugeMetricFamily("glucofed_site_unreadable_exports", "Exports that cannot be read.", unreadable),
            requests,
        ]
        return monitoring.metrics(families)

    return router
