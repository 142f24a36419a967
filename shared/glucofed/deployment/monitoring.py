"""What `/healthz` and `/metrics` share at a site and at the coordinator. Neither may hold an id or a value."""

from collections.abc import Callable, Iterable, Mapping

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.responses import JSONResponse, Response

HEALTH, METRICS = "/healthz", "/metrics"


def health(checks: Mapping[str, Callable[[], object]], remedies: Mapping[str, str] | None = None) -> Response:
    """A check fails if it gives False or raises. Only its name and its fixed remedy are told, since anyone may ask."""
    failing = [name for name, check in checks.items() if not _passes(check)]
    body: dict[str, object] = {"status": "failing" if failing else "ok", "failing": failing}
    if failing and remedies:
        body["remedies"] = {name: remedies[name] for name in failing}
    return JSONResponse(body, 503 if failing else 200)


def gauge(name: str, about: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = GaugeMetricFamily(name, about, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


def metrics(families: Iterable[Metric]) -> Response:
    class Given(Collector):
        def collect(self) -> Iterable[Metric]:
            return families

    return Response(generate_latest(Given()), media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _passes(check: Callable[[], object]) -> bool:
    try:
        return check() is not False
    except Exception:
        return False
