"""`site backup` and `site restore`, and `site accept-loss` for state of which there is no backup."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path

from glucofed.deployment.audit import AuditEntry
from glucofed.deployment.backup import Confirm, Restoration, backing_up, copy_state, restoring
from glucofed.errors import GlucofedError
from glucofed.utils.files import locked, write_text
from glucofed_client.adoption.history import changing_models
from glucofed_client.erasure import finish_erasures, patients_held, remove_from_folder
from glucofed_client.policy import DEFAULT_POLICY
from glucofed_client.storage.access_log import Actor
from glucofed_client.storage.folder import ERASURE_WAIT_S, Membership, SiteFolder
from glucofed_client.storage.inventory import CONSEQUENCES, LostStateError
from glucofed_client.storage.ledger import Account
from glucofed_client.storage.readings import LostCommitsError
from glucofed_client.storage.review import Marks

# Not runs/: restoring the nonces of secure aggregation to an earlier state could make the site repeat its masks.
BACKED_UP = (
    *("site.json", "source.json", "site.key", "ca.crt", "policy.yaml", "ledger", "summed.json", "forgotten.json"),
    *("inventory.json", "token", "tokens.json", "access.db", "readings.db", "feeds", "model", "patients", "history"),
    *("results", "review-limits.json", "reviewed"),
)
LOST = {
    "erasures": "Patients who were erased since then come back. Run `glucofed site forget` for each of them again.",
    "budget": "The privacy budget that was spent since then is forgotten. Lower max_epsilon in policy.yaml by it.",
    "sums": "It is not known over whom the site has summed since then. Until enough patients have new readings, it "
    "sums without noise only as it did before the backup. `glucofed site accept-loss` lifts that.",
    "tokens": "Tokens that were revoked since then work again. Check `glucofed site token list`.",
    "policy": "Patients who were excluded since then take part again. Check policy.yaml.",
    "readings": "Records that were posted, entered or corrected since then may be missing. Send them again.",
    "feeds": "Patients who are no longer to be followed are followed again. Check `glucofed site follow list`.",
}
LOST_COMMITS = "readings.db lacks the last posts or changes. Have them sent and entered again."
LOST_SUMS = f"A restore has lost the later part of summed.json. {CONSEQUENCES['summed.json']}"


def back_up(site: SiteFolder, out: Path, overwrite: bool) -> None:
    finish_erasures(site)
    site.inventory.take_stock()
    site.inventory.require_all()
    site.posted.check()
    with backing_up("site", site.path, out, overwrite) as state, site.erasing():
        with site.access_log() as log:
            log.record(Actor.of_command(), "back up", patients_held(site, log))
        site.audit.record("backup")
        with changing_models(site, ERASURE_WAIT_S):
            copy_state(site.path, state, BACKED_UP)


def restore(
    file: Path, site: SiteFolder, later: Path | None, data: Path | None, confirm: Confirm | None
) -> dict[str, object]:
    with restoring("site", file, site.path, later, confirm) as restoration:
        draft = SiteFolder(restoration.draft)
        draft.inventory.write_off()
        if data is not None and (source := draft.source()) is not None:
            site.check_outside(data)
            draft.store_source(source.model_copy(update={"data": data}))
        _bring_up_to_date(restoration, draft)
        if LOST["sums"] in restoration.lost and draft.membership_file.exists():
            draft.summed.write(draft.summed.read(), unknown_until_s=int(time.time()))
    return restoration.summary()


def accept_loss(site: SiteFolder, confirm: Confirm | None) -> list[str]:
    with locked(site.serve_lock_file, f"The site in {site.path} is being served. Stop that first."), site.erasing():
        missing = site.inventory.missing()
        lost = [f"{name} is missing. {CONSEQUENCES[name]}" for name in missing]
        for file, check in ((site.posted.file, site.posted.check), (site.forgotten.file, site.forgotten.read)):
            try:
                if file.exists():
                    check()
            except LostCommitsError:
                lost.append(LOST_COMMITS)
            except LostStateError:
                raise GlucofedError(
                    f"{file} is damaged. To go on without it, first move it out of the folder."
                ) from None
        is_sum_unknown = site.summed.file.exists() and site.summed.read().unknown_until_s is not None
        lost += [LOST_SUMS] * is_sum_unknown
        if not lost:
            return []
        if confirm is not None and not confirm(lost):
            raise GlucofedError("Nothing was changed.")
        site.audit.record("loss accepted", lost=lost, is_later_state_lost=True)
        if site.policy_file.name in missing and site.membership_file.exists():
            write_text(site.policy_file, DEFAULT_POLICY)
        if site.posted.file.name in missing or LOST_COMMITS in lost:
            site.posted.forget_commits()
        site.inventory.write_off()
        if is_sum_unknown:
            site.summed.write(site.summed.read(), unknown_until_s=None)
    return lost


def _bring_up_to_date(restoration: Restoration, draft: SiteFolder) -> None:
    entries, later = restoration.take_later_log(*LOST.values()), SiteFolder(restoration.later)
    if entries is None:
        return

    def take(what: str | None, read: Callable[[], object], *names: str) -> None:
        """A file that the backup has and the later folder lacks is lost, like one that cannot be read."""
        try:
            read()
            is_whole = all((later.path / name).exists() for name in names if (draft.path / name).exists())
            restoration.take(*names)
        except (GlucofedError, OSError):
            is_whole = False
        if what and not is_whole and LOST[what] not in restoration.lost:
            restoration.lost.append(LOST[what])

    with_ledger = (file.stem for each in (draft, later) for file in each.ledger.folder.glob("*.json"))
    for run in sorted({*with_ledger, *_runs_that_sent_noise(entries)}):
        take("budget", partial(Account.read_json, later.ledger.folder / f"{run}.json"), f"ledger/{run}.json")
    take("sums", later.summed.read, "summed.json")
    take("erasures", later.forgotten.read, "forgotten.json")
    take("tokens", lambda: (later.tokens.named(), later.tokens.of_site()), "tokens.json", "token")
    take("policy", later.policy, "policy.yaml")
    take(None, lambda: None, "access.db")
    for feed in draft.feeds():
        if not later.feed(feed.patient).address_file.exists():
            feed.address_file.unlink(missing_ok=True)
    _erase_again(draft, entries)
    # After that, since a patient who was erased may have been readmitted and have new records.
    if not draft.posted.carry_over(later.posted):
        restoration.lost.append(LOST["readings"])
    take(None, later.review_limits.read, later.review_limits.file.name)
    for file in later.reviewed.files().values():
        take(None, partial(Marks.read_json, file), f"reviewed/{file.name}")
    finish_erasures(draft)
    _take_later_source(draft, later)
    _take_later_results(draft, later)
    draft.inventory.take_stock()


def _take_later_source(draft: SiteFolder, later: SiteFolder) -> None:
    with suppress(GlucofedError):
        source, later_source = draft.source(), later.source()
        if source and later_source and later_source.timezone:
            source = source.model_copy(update={"timezone": later_source.timezone})
            draft.store_source(source)
        if isinstance(source, Membership) and isinstance(later_source, Membership):
            draft.store_source(source.model_copy(update={"attributes": later_source.attributes}))


def _take_later_results(draft: SiteFolder, later: SiteFolder) -> None:
    """No run can give them again."""
    with suppress(GlucofedError):
        for result in later.results.runs():
            draft.results.keep(result)
        if benchmark := later.results.benchmark():
            draft.results.keep(benchmark)


def _erase_again(draft: SiteFolder, entries: list[AuditEntry]) -> None:
    """A patient who was erased and then readmitted is not on the list, but what was erased stays erased."""
    events = [(each["patient"], each["event"]) for each in entries if each["event"] in ("forget", "readmit")]
    with draft.access_log() as log:
        for patient in patients_held(draft, log):
            known_as = log.pseudonym(patient)
            own = [event for pseudonym, event in events if pseudonym == known_as]
            if own[-1:] == ["forget"]:
                draft.forgotten.mark(patient, True)
            if "forget" in own or patient in draft.forgotten.read():
                remove_from_folder(draft, log, patient)


def _runs_that_sent_noise(entries: list[AuditEntry]) -> set[str]:
    """A site answers one request at a time, so a reply belongs to the request before it."""
    exchanges = pairwise(each for each in entries if each["event"] in ("request", "reply"))
    return {
        asked["run"] for asked, reply in exchanges if asked.get("noise_multiplier") and reply.get("decision") == "sent"
    }
