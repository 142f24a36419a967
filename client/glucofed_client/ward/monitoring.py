"""`/healthz` and `/metrics` of `site serve`. They need no token."""

from collections import Counter
from collections.abc import Callable, Mapping

from fastapi import APIRouter
from fastapi.responses import Response
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from glucofed.deployment import monitoring
from glucofed_client.ward.registry import PatientRegistry

Checks = Mapping[str, Callable[[], object]]


def routes(registry: PatientRegistry, checks: Checks, answers: Counter[int]) -> APIRouter:
    """`answers` counts the service's answers by status."""
    router = APIRouter(tags=["Monitoring"])

    @router.get(monitoring.HEALTH)
    def get_health() -> Response:
        """200 if the service can do its work, and else 503 with the names of the checks that fail."""
        return _response(monitoring.health(checks))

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
        return _response(monitoring.metrics(families))

    return router


def _response(answer: monitoring.Answer) -> Response:
    return Response(answer.body, answer.status, media_type=answer.media_type)
