"""What `/healthz` and `/metrics` share at a site and at the coordinator. Neither may hold an id or a value."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

HEALTH, METRICS = "/healthz", "/metrics"


class Answer(NamedTuple):
    status: int
    body: bytes
    media_type: str


def health(checks: Mapping[str, Callable[[], object]], remedies: Mapping[str, str] | None = None) -> Answer:
    """A check fails if it gives False or raises. Only its name and its fixed remedy are told, since anyone may ask."""
    failing = [name for name, check in checks.items() if not _passes(check)]
    body: dict[str, object] = {"status": "failing" if failing else "ok", "failing": failing}
    if failing and remedies:
        body["remedies"] = {name: remedies[name] for name in failing}
    return Answer(503 if failing else 200, json.dumps(body).encode(), "application/json")


def gauge(name: str, about: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = GaugeMetricFamily(name, about, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


def metrics(families: Iterable[Metric]) -> Answer:
    class Given(Collector):
        def collect(self) -> Iterable[Metric]:
            return families

    return Answer(200, generate_latest(Given()), CONTENT_TYPE_PLAIN_0_0_4)


def _passes(check: Callable[[], object]) -> bool:
    try:
        return check() is not False
    except Exception:
        return False
