"""A model's scores by site and subgroup, and at the sites that were held out."""

from collections.abc import Sequence
from dataclasses import replace

from glucofed.errors import GlucofedError, RunFailedError
from glucofed.groups.grouping import EVERYONE, groupings
from glucofed.groups.suppression import MIN_PEOPLE
from glucofed.groups.tables import GroupName, GroupTables, without_unknown
from glucofed.models.base import Forecaster
from glucofed.protocol.requests.scoring import Score
from glucofed.protocol.requests.tables import GroupScores
from glucofed.utils.progress import LOGGER, report_progress
from glucofed_server.config import RunConfig
from glucofed_server.exchange.replies import ExchangeResult
from glucofed_server.exchange.tabulation import Tabulation, sharing_sites
from glucofed_server.training.evaluate import extras_of
from glucofed_server.training.state import Run

STAGE = "Scoring by group"


def warn_of_held_out(run: Run) -> None:
    """Before the training, while there is time to change a policy."""
    if run.config.hold_out and not run.journal.has("held-out-score"):
        tabulation = _tabulation(run, run.config.hold_out, is_held_out=True)
        tabulation.federation.wait_for_sites()
        terms = tabulation.ask_terms()
        if len(run.config.hold_out) == len(terms.answered) == 1 and not sharing_sites(terms):
            advice = "Its scores will stay there, unless it sets share_site_results: true before the run ends."
            LOGGER.warning("%s is the only held-out site. %s", terms.answered[0], advice)


def score_held_out(run: Run, model: Forecaster) -> ExchangeResult:
    """Their scores stay at the sites, for now."""
    if not run.config.hold_out:
        return ExchangeResult.of({})
    stage, extras = "Scoring the held-out sites", extras_of(run, model)
    report_progress(stage, 0)
    request = run.request(Score, model, baseline=run.config.baseline, extras=extras)
    result = run.journal.load_or_run(
        "held-out-score", lambda: run.federation.among(run.config.hold_out).tell(request, model)
    )
    report_progress(stage, 1)
    return result


def by_group(
    run: Run, model: Forecaster, evaluated: Sequence[str], patients: int, held_out: ExchangeResult
) -> GroupTables:
    """Tables that cannot be made must not cost the run its result. No patient is in both parts, so one budget does."""
    if not run.mechanism.affords(model, "groups"):
        return GroupTables(group_notes=["With noise, scores by group take budget, so give by=[ATTRIBUTE] to get them."])
    if patients < MIN_PEOPLE and not run.config.hold_out:
        return GroupTables(suppressed=[GroupName(by=EVERYONE, group=EVERYONE)])
    report_progress(STAGE, 0)
    noise = run.mechanism.spend(model, "groups", 1)
    tables = _or_note(replace(_tabulation(run, evaluated), noise=noise, is_total_known=True), run.config)
    if run.config.hold_out:
        missed = [f"{name} has not scored the model: {cause}." for name, cause in held_out.missed.items()]
        apart = _or_note(replace(_tabulation(run, held_out.answered, is_held_out=True), noise=noise), run.config)
        tables = tables.with_held_out(apart.model_copy(update={"group_notes": [*missed, *apart.group_notes]}))
    report_progress(STAGE, 1)
    return tables


def _tabulation(run: Run, sites: Sequence[str], is_held_out: bool = False) -> Tabulation:
    config = run.config
    by = groupings((config.by or ()) if config.privacy.mode == "dp" else config.asked_by)
    return Tabulation(GroupScores, run.id, run.federation.among(sites), run.journal, by, is_held_out=is_held_out)


def _or_note(tabulation: Tabulation, config: RunConfig) -> GroupTables:
    try:
        tables = (tabulation.with_noise_if_needed() if tabulation.is_held_out else tabulation.tabulated()).tables
    except (RunFailedError, GlucofedError) as error:
        whose = "of the held-out sites" if tabulation.is_held_out else "by group"
        first, *causes = str(error).splitlines()
        note = " ".join([f"There are no scores {whose}. {first}", *(f"{cause.strip()}." for cause in causes)])
        LOGGER.warning("%s", note)
        return GroupTables(suppressed=[GroupName(by=EVERYONE, group=EVERYONE)], group_notes=[note])
    return without_unknown(tables) if config.by is None else tables
