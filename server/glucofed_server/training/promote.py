"""The end of a deployed run: comparing its model with the coordinator's latest, and handing it to the sites."""

import math
from collections import Counter, defaultdict

from glucofed.errors import GlucofedError, RunFailedError
from glucofed.evaluation.validation import LOSSES, summed_comparison
from glucofed.metrics import Participation, Promotion
from glucofed.models.base import Forecaster
from glucofed.models.bound import Estimate
from glucofed.models.comparison import Comparison
from glucofed.models.spec import ModelSpec
from glucofed.models.storage import load_model
from glucofed.protocol.requests.delivery import Deliver
from glucofed.protocol.requests.scoring import Compare
from glucofed.utils.progress import LOGGER, report_progress
from glucofed_server.exchange.federation import Federation
from glucofed_server.exchange.replies import ExchangeResult
from glucofed_server.training.head_step import SURE_SDS
from glucofed_server.training.start import LatestModel
from glucofed_server.training.state import Run

# The same weights can seem to gain this much, through the rounding of masked sums.
LEAST_GAIN = 1e-6


def promotion_of(run: Run, model: Forecaster, latest: LatestModel | None) -> Promotion:
    """A comparison that cannot be made keeps the latest model, and must not cost the run its result."""
    if latest is None:
        return Promotion(is_latest=True, previous_run=None)
    try:
        comparison = _comparison(run, model, latest)
    except (GlucofedError, RunFailedError) as error:
        LOGGER.warning("The model could not be compared with the latest one. %s", error)
        comparison = None
    return Promotion(
        is_latest=comparison is not None and comparison.is_better(LEAST_GAIN),
        previous_run=latest.run,
        change_percent=None if comparison is None else 100 * math.expm1(-comparison.gain),
    )


def _comparison(run: Run, model: Forecaster, latest: LatestModel) -> Comparison | None:
    if run.config.privacy.mode == "dp" and latest.run != run.start.latest_run:
        raise GlucofedError("The latest model has changed since this run began, and its budget has no room for that.")
    previous = load_model(latest.folder)
    request = run.request(Compare, model, previous=ModelSpec.of(previous), previous_run=latest.run)
    received = run.ask(request, model, Compare.attach(previous), aggregate=run.config.strategy.aggregate_validation)
    if received.noise:
        return known_comparison(received.estimates(request.bounds(model))[LOSSES])
    total = received.total
    return summed_comparison(total.arrays, total.patients, 1, 0) if total.patients else None


def known_comparison(loss: Estimate) -> Comparison | None:
    """The true loss lies within the bound. Clipped first, a far draw of large noise cannot pass for a gain."""
    clipped = float(loss.mean[0].clip(-loss.bound.scale, loss.bound.scale))
    return Comparison(-clipped, float(loss.noise_sd)) if abs(clipped) > SURE_SDS * loss.noise_sd else None


def deliver(model: Forecaster, run_id: str, seed: int, federation: Federation) -> ExchangeResult:
    """Each site personalises the model, and decides by itself whether to use it."""
    stage = f"Delivering {model.name}"
    report_progress(stage, 0)
    request = Deliver(
        run=run_id, model=ModelSpec.of(model), seed=seed, synthetic=model.synthetic, provenance=model.provenance
    )
    delivery = federation.tell(request, model)
    for site, cause in delivery.missed.items():
        LOGGER.warning("%s did not get the model: %s.", site, cause)
    report_progress(stage, 1)
    return delivery


def participation(run: Run, delivery: ExchangeResult) -> dict[str, Participation]:
    answered = Counter(site for result in run.results for site in result.answered)
    missed = defaultdict[str, Counter[str]](Counter)
    for result in run.results:
        for site, cause in result.missed.items():
            missed[site][cause] += 1
    return {
        site: Participation(answered=answered[site], missed=missed[site], has_model=site in delivery.answered)
        for site in sorted({*answered, *missed, *delivery.answered, *delivery.missed})
    }
