"""Counting first: whether the sites' policies let this run's weights leave without noise."""

from glucofed.models.base import StatisticsForecaster, UpdateForecaster
from glucofed.protocol.requests.masking import Count
from glucofed.utils.progress import report_progress
from glucofed_server.config import RunConfig
from glucofed_server.exchange.masked import MaskedFederation
from glucofed_server.exchange.replies import BELOW_FLOOR

VERDICT, STAGE = "floor", "Counting under masks"


def need_for_noise(run: str, config: RunConfig, federation: MaskedFederation) -> str | None:
    """Why the run cannot go on without noise, and what would lift that. None if it can."""
    model, journal = config.model.untrained(config.seed), federation.journal
    sends_weights = any(isinstance(member, UpdateForecaster | StatisticsForecaster) for member in model.family())
    # A run that has begun cannot change its privacy.
    if not sends_weights or (journal.has("start") and not journal.has(VERDICT)):
        return None
    federation.wait_for_sites()
    report_progress(STAGE, 0)
    count = Count(run=run, model=config.model, seed=config.seed)
    result = journal.load_or_run(VERDICT, lambda: federation.count(count, model))
    patients, sites = round(float(result.total.arrays["patients"])), len(result.answered) + len(result.missed)
    report_progress(STAGE, 1, detail=f"({patients} at {sites} sites)")

    if strict := [name for name, cause in result.missed.items() if cause == BELOW_FLOOR.cause]:
        of_two = " With two sites, each must have that many itself, since the other can subtract its own part."
        return (
            f"The {sites} sites have {patients} patients for this run, and a model of so few could reveal who they "
            f"are. That is under min_total_patients (initially 50) in the policy of {', '.join(strict)}."
            f"{of_two if sites == 2 else ''} More patients or sites would lift that, and so would a lower "
            "min_total_patients, which only each hospital can set."
        )
    if len(result.answered) < federation.quorum:
        return (
            f"The patients of {', '.join(result.missed)} differ too little from those of an earlier run, so the two "
            "results could reveal them. New records, or new patients, for min_patients people there would lift that."
        )
    return None


def noise_required(run: str, config: RunConfig, federation: MaskedFederation) -> str | None:
    """The same for a validation, which sends no weights. It takes noise rather than go on without a site."""
    federation.wait_for_sites()
    count = Count(run=run, model=config.model, seed=config.seed)
    sites = federation.requiring_noise(count, config.model.untrained(config.seed))
    return f"The policy of {', '.join(sites)} requires noise." if sites else None
