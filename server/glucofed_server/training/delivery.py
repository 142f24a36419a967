"""Handing a finished model to the sites, and counting each site's part in its run."""

from collections import Counter

from glucofed.evaluation.metrics import Participation
from glucofed.models.base import Forecaster
from glucofed.models.spec import ModelSpec
from glucofed.protocol.requests import Deliver
from glucofed.utils.progress import LOGGER, report_progress
from glucofed_server.exchange.federation import Federation
from glucofed_server.exchange.replies import ExchangeResult


def deliver(model: Forecaster, run_id: str, seed: int, federation: Federation) -> ExchangeResult:
    """Each site personalises the model, and decides by itself whether to use it."""
    stage = f"Delivering {model.name}"
    report_progress(stage, 0)
    request = Deliver(
        run=run_id, model=ModelSpec.of(model), seed=seed, synthetic=model.synthetic, provenance=model.provenance
    )
    result = federation.deliver(request, model)
    for name, cause in result.missed.items():
        LOGGER.warning("%s did not get the model: %s.", name, cause)
    report_progress(stage, 1)
    return result


def participation(results: list[ExchangeResult], delivery: ExchangeResult) -> dict[str, Participation]:
    answered = Counter(name for result in results for name in result.answered)
    missed: dict[str, Counter[str]] = {name: Counter() for name in (*answered, *delivery.answered, *delivery.missed)}
    for name, cause in (each for result in results for each in result.missed.items()):
        missed.setdefault(name, Counter())[cause] += 1
    has_model = set(delivery.answered)
    return {
        name: Participation(answered=answered[name], missed=missed[name], has_model=name in has_model)
        for name in sorted(missed)
    }
