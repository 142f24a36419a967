"""`site adopt` and `site rollback`. Each is in the audit log before anything changes."""

from collections.abc import Sequence
from datetime import UTC, datetime

from glucofed.errors import GlucofedError, suggest
from glucofed.models.storage import load_model
from glucofed_client.adoption.history import ModelHistory, Version, changing_models, model_histories
from glucofed_client.storage.access_log import Actor
from glucofed_client.storage.folder import SiteFolder

ModelChange = tuple[ModelHistory, Version]


def adopt(site: SiteFolder, patient: str | None, run: str | None, if_better: bool) -> list[str | None]:
    """Put the newest candidates in use, or those of a run. Returns whose models changed, with None for the global."""
    with changing_models(site):
        offered = [(each, version) for each in _chosen(site, patient) if (version := _candidate(each, run))]
        if not offered:
            raise GlucofedError(
                f"The site keeps no model {f'of run {run}' if run else 'that a run delivered'}"
                f"{f' for {patient}' if patient else ''}. `glucofed site models --json` lists the versions."
            )
        changes = [
            (history, version)
            for history, version in offered
            if version != history.keep_in_use()
            if not if_better or (version.comparison and version.comparison.verdict == "better")
        ]
        _check_and_record(site, "adopt", patient, changes)
        time = datetime.now(UTC)
        for history, version in changes:
            history.adopt(version, time, "hand")
    return [history.patient for history, _ in changes]


def roll_back(site: SiteFolder, patient: str | None) -> list[str | None]:
    """Undo the last change. A model that it did not touch stays as it is."""
    with changing_models(site):
        possible = [
            (history.read().adoptions[-1].time, (history, before))
            for history in _chosen(site, patient)
            if history.keep_in_use() and (before := history.before())
        ]
        if not possible:
            raise GlucofedError(f"There is no earlier model to go back to{f' for {patient}' if patient else ''}.")
        last = max(time for time, _ in possible)
        changes = [change for time, change in possible if time == last]
        _check_and_record(site, "rollback", patient, changes)
        for history, _ in changes:
            history.roll_back()
    return [history.patient for history, _ in changes]


def _chosen(site: SiteFolder, patient: str | None) -> list[ModelHistory]:
    if patient in site.policy().excluded_patients:
        raise GlucofedError(f"The policy excludes '{patient}', who therefore gets no personal model.")
    every = list(model_histories(site))
    if patient is None:
        return every
    if patient not in (names := [each.patient for each in every if each.patient is not None]):
        raise GlucofedError(
            f"The patient '{patient}' has no model of their own. {suggest(patient, names) if names else ''}".strip()
        )
    return [ModelHistory(site, patient)]


def _candidate(history: ModelHistory, run: str | None) -> Version | None:
    return next((each for each in reversed(history.read().candidates) if run in (None, each.run)), None)


def _check_and_record(site: SiteFolder, event: str, patient: str | None, changes: Sequence[ModelChange]) -> None:
    """One damaged version stops the whole change."""
    for history, version in changes:
        load_model(history.version_folder(version))
    if not changes:
        return
    with site.access_log() as log:
        log.record(Actor.of_command(), event, [history.patient for history, _ in changes if history.patient])
        site.audit.record(
            event,
            # The audit log cannot be changed, so it holds no id that an erasure would have to remove.
            patient=patient and log.pseudonym(patient),
            personal_models=sum(history.patient is not None for history, _ in changes),
            global_model=any(history.patient is None for history, _ in changes),
            of_runs=sorted({version.run for _, version in changes if version.run}),
        )
