"""`site accept-loss`: going on, on purpose, without state that is lost and of which there is no backup."""

from collections.abc import Callable

from glucofed.errors import GlucofedError
from glucofed.utils.files import locked, write_text
from glucofed_client.policy import DEFAULT_POLICY
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.inventory import CONSEQUENCES, LostStateError
from glucofed_client.storage.readings import LostCommitsError

LOST_COMMITS = "readings.db lacks the last posts or changes. Have them sent and entered again."
LOST_SUMS = f"A restore has lost the later part of summed.json. {CONSEQUENCES['summed.json']}"


def accept_loss(site: SiteFolder, confirm: Callable[[list[str]], bool] | None) -> list[str]:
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
