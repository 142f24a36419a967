"""`coordinator backup` and `coordinator restore`."""

import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from glucofed.deployment.backup import Confirm, Restoration, backing_up, copy_state, restoring
from glucofed.errors import GlucofedError
from glucofed.models import trained_on
from glucofed.utils.files import remove
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.latest import LatestModels
from glucofed_server.training.run_folder import DRAFT

BACKED_UP = (
    *("state.db", "ca.crt", "ca.key", "server.pem", "schedules.json", "retention.json", "invitations"),
    *("history", "model", trained_on.FILE_NAME, "runs", "runs.html"),
)
MAX_TRIES = 5
LOST = "Sites that were revoked since then can join runs again. Check `glucofed coordinator status` before you start."


def back_up(folder: CoordinatorFolder, out: Path, overwrite: bool) -> None:
    """A run may go on meanwhile. If one ends, the copy is made again."""

    def results() -> object:
        return LatestModels(folder).runs(), [run.id for run in folder.state.runs() if run.status == "finished"]

    with backing_up("coordinator", folder.path, out, overwrite) as state:
        folder.audit.record("backup")
        for tries_left in reversed(range(MAX_TRIES)):
            before = results()
            remove(state)
            try:
                copy_state(folder.path, state, BACKED_UP, left_out=[DRAFT])
            except (FileNotFoundError, shutil.Error):
                if not tries_left:
                    raise
                continue
            if results() == before:
                return
        raise GlucofedError("The latest model kept changing during the backup. Try again.")


def restore(file: Path, folder: CoordinatorFolder, later: Path | None, confirm: Confirm | None) -> dict[str, object]:
    with restoring("coordinator", file, folder.path, later, confirm) as restoration:
        draft, old = CoordinatorFolder(restoration.draft), restoration.backup.folder
        for run in draft.state.runs():
            home = Path(run.folder)
            home = folder.path / home.relative_to(old) if home.is_relative_to(old) else home
            # The sites have gone on since, and would refuse to repeat an unfinished run's exchanges.
            draft.state.save_run(
                replace(run, folder=str(home), status="finished" if run.status == "finished" else "failed")
            )
        LatestModels(draft).copy_out()
        _bring_up_to_date(restoration, draft)
        for name in draft.schedules.read():
            draft.schedules.update(name, attempt=None)
    return restoration.summary()


def _bring_up_to_date(restoration: Restoration, draft: CoordinatorFolder) -> None:
    entries, later = restoration.take_later_log(LOST), CoordinatorFolder(restoration.later)
    if entries is not None:
        restoration.take("retention.json")
        with suppress(GlucofedError):
            later.schedules.read()
            restoration.take("schedules.json")
        with suppress(GlucofedError):
            draft.state.take_members(later.state)
            return
    # Without the later database, the log says who was revoked. An open invitation may have been used since.
    revoked = {each["site"] for each in entries or () if each["event"] == "revoked"}
    for site in (revoked & {*draft.state.enrolled_sites().values()}) | {*draft.state.open_invitations()}:
        draft.state.revoke(site)
