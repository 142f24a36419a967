"""`coordinator status`: the service, its sites and its runs."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from glucofed.deployment.enrolment import Address
from glucofed.deployment.releases import Release
from glucofed.errors import GlucofedError, RunFailedError
from glucofed.utils.files import is_locked
from glucofed_server.hosting import certificates
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.latest import LatestModels
from glucofed_server.hosting.progress import progress_of
from glucofed_server.hosting.state import RunRecord, timestamp


def status(folder: CoordinatorFolder) -> dict[str, Any]:
    (host, *_), port = folder.state.address()
    online, runs = None, current_runs(folder)
    with suppress(GlucofedError, RunFailedError), folder.link() as link:
        online = link.online_keys()
    return {
        "address": str(Address(host=host, port=port)),
        **Release.own()._asdict(),
        "started": online is not None,
        "certificate_expires": timestamp(certificates.expiry(folder)),
        "latest_run": LatestModels(folder).run_id(),
        "sites": _sites(folder, online or set()),
        "runs": list(map(_listed, runs)),
        "progress": next((progress_of(folder, run.id) for run in runs if run.status == "running"), None),
        "schedules": list_schedules(folder),
    }


def _sites(folder: CoordinatorFolder, online: set[bytes]) -> list[dict[str, Any]]:
    sites = {}
    for site in folder.state.sites():
        release, is_connected = Release(site.version, site.protocol), site.public_key in online and not site.revoked
        remedy = release.mismatch(site.name) if is_connected else None
        state = "revoked" if site.revoked else "incompatible" if remedy else "online" if is_connected else "offline"
        seen = {"last_seen": site.last_seen, "model_of_run": site.model_of, **release._asdict()}
        sites[site.name] = {"state": state, **seen, "remedy": remedy}
    for name, expires in folder.state.open_invitations().items():
        state = "invited" if expires > timestamp() else "invitation expired"
        sites[name] = {"state": state, **dict.fromkeys(("last_seen", "model_of_run", *Release._fields, "remedy"))}
    return [{"name": name, **sites[name]} for name in sorted(sites)]


def list_schedules(folder: CoordinatorFolder) -> list[dict[str, Any]]:
    return [{"name": name, **each.listed()} for name, each in sorted(folder.schedules.read().items())]


def current_runs(folder: CoordinatorFolder) -> list[RunRecord]:
    """A killed run is still stored as "running", so the lock tells whether it really is."""
    was_locked, runs = is_locked(folder.run_lock), folder.state.runs()
    live = runs[-1] if runs and (was_locked or is_locked(folder.run_lock)) else None
    return [replace(run, status="interrupted") if run.status == "running" and run is not live else run for run in runs]


def _listed(run: RunRecord) -> dict[str, Any]:
    model = run.settings["model"]["name"]
    return {"id": run.id, "model": model, "status": run.status, "started": run.started, "folder": run.folder}
