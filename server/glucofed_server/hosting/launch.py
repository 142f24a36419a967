"""`coordinator run` and `deliver`: the ServerApp on the SuperLink, from settings to a run folder."""

import secrets
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from glucofed.config.compose import compose_settings
from glucofed.config.repeat import warn_of_other_data, with_absolute_config
from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, RunFailedError, suggest
from glucofed.flower.link import Link
from glucofed.groups.grouping import groupings
from glucofed.metrics import Metrics
from glucofed.models.provenance import Privacy
from glucofed.models.storage import load_model, read_manifest
from glucofed.reports.page import write_report
from glucofed.reports.training import warn_of_start
from glucofed.utils.files import write_text
from glucofed.utils.progress import report_progress
from glucofed_server.app import ServerJob, app
from glucofed_server.config import QuorumConfig, RunConfig, config_yaml
from glucofed_server.exchange.federation import Federation
from glucofed_server.hosting.administration import warn_of_expiry
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.latest import LatestModels
from glucofed_server.hosting.progress import publishing_progress
from glucofed_server.hosting.run_list import write_run_list
from glucofed_server.hosting.state import RunRecord, timestamp
from glucofed_server.training.promote import deliver
from glucofed_server.training.run_folder import DRAFT, is_finished, run_folder
from glucofed_server.training.start import check_start

CONF_FILE = "deployment"
DELIVERY_WAIT_S = 5


class Destination(Settings):
    out: Path | None
    overwrite: bool


def launch(folder: CoordinatorFolder, overrides: Sequence[str], resume: bool) -> Path:
    """Returns the run folder."""
    with folder.one_run_at_a_time():
        run = _resumed(folder, overrides) if resume else new_run(folder, overrides, new_id())
        carry_out(folder, run, resume)
    return Path(run.folder)


def carry_out(folder: CoordinatorFolder, run: RunRecord, resume: bool) -> None:
    """The caller holds `one_run_at_a_time`."""
    sites, out = sorted(folder.state.enrolled_sites().values()), Path(run.folder)
    config, rest = RunConfig.from_config(run.settings)
    overwrite = Destination.checked(rest).overwrite
    config = config.model_copy(update={"min_sites": quorum(config, sites)})
    run = replace(run, settings=run.settings | {"min_sites": config.min_sites})
    (models := LatestModels(folder)).start_history()
    latest = models.model()
    if not resume:
        # A start that does not fit is refused before the run is recorded.
        check_start(config, latest, sites)
        groupings(config.asked_by)
    warn_of_expiry(folder)
    if resume and _has_results_of(out, run.id):  # It was killed in its last moments.
        metrics = Metrics.read(out)
    else:
        with folder.link() as link, run_folder(out, overwrite, resume) as draft, publishing_progress(folder, run.id):
            job = ServerJob(
                run=run.id,
                config=config,
                folder=draft,
                sites=tuple(sites),
                audit_folder=folder.path,
                latest=latest,
                is_deployed=True,
                privacy_if_needed=None if names_privacy(run.overrides) else _default_noise(),
            )
            metrics = _execute(folder, link, run, job)
    given = {name for name, participation in metrics.sites.items() if participation.has_model}
    assert metrics.promotion is not None
    if metrics.promotion.is_latest:
        models.promote(run.id, out)
    elif latest is not None:
        # These are still to be offered the latest model.
        given -= {*folder.state.sites_without(latest.run)}
    folder.audit.record("promotion", run=run.id, **metrics.promotion.model_dump())
    for site in given:
        folder.state.note_delivered(site, run.id)
    _record_run(folder, replace(run, status="finished"))


def names_privacy(overrides: Sequence[str]) -> bool:
    """A privacy that was asked for is never replaced by another, and nor is that of a repeated run."""
    return any(override.lstrip("+").startswith(("privacy", "config=")) for override in overrides)


def _default_noise() -> Privacy:
    return Privacy.checked(compose_settings(CONF_FILE, ["privacy=dp"])["privacy"])


def _has_results_of(out: Path, run: str) -> bool:
    manifest = read_manifest(out / "model") if is_finished(out) else None
    return manifest is not None and manifest.provenance is not None and manifest.provenance.run == run


def deliver_latest(folder: CoordinatorFolder, names: Sequence[str]) -> list[str]:
    """The sites that took the model. It is an error if one that was named did not."""
    latest = LatestModels(folder).model()
    run = next((each for each in folder.state.runs() if latest and each.id == latest.run), None)
    if run is None or latest is None:
        raise GlucofedError("There is no model to deliver yet. Make one with `glucofed coordinator run`.")
    enrolled = sorted(folder.state.enrolled_sites().values())
    for name in set(names) - set(enrolled):
        raise GlucofedError(f"No site '{name}' is enrolled. {suggest(name, enrolled)}")
    model = load_model(latest.folder)
    quorum_config = QuorumConfig(wait_s=DELIVERY_WAIT_S, timeout_s=run.settings["timeout_s"])
    with folder.link() as link, link.run(folder.state.enrolled_sites, {}) as (grid, _):
        federation = Federation(grid, names or enrolled, quorum_config, folder.audit)
        federation.wait_for_sites()
        # A new run id makes each site read its exports again.
        result = deliver(model, new_id(), run.settings["seed"], federation)
    for site in result.answered:
        folder.state.note_delivered(site, run.id)
    if not result.answered or (names and result.missed):
        raise RunFailedError(f"The model was not delivered to {', '.join(result.missed) or 'any site'}.")
    return list(result.answered)


def quorum(config: RunConfig, enrolled: Collection[str]) -> int:
    """Among the sites that are not held out."""
    invite = "Invite more with `glucofed coordinator invite`"
    count, needed = len({*enrolled} - {*config.hold_out}), config.min_sites or 1
    if len(enrolled) < needed:
        raise GlucofedError(
            f"Too few sites: {len(enrolled)} have joined, and the run needs {needed} (min_sites). {invite}."
        )
    config.training_sites(enrolled, invite)
    if count < needed:
        raise GlucofedError(f"Too few sites: hold_out leaves {count}, and the run needs {needed} (min_sites).")
    config.check_sites(config.min_sites or count, "Raise min_sites")
    return config.min_sites or max(count // 2 + 1, config.fewest_sites)


def _execute(folder: CoordinatorFolder, link: Link, run: RunRecord, job: ServerJob) -> Metrics:
    write_text(job.folder / "config.yaml", config_yaml(run.settings))
    _record_run(folder, replace(run, status="running"))
    try:
        with link.run(folder.state.enrolled_sites, job.to_flower()) as (grid, context):
            app(grid, context)
        report_progress("Writing the report", 0)
        metrics = reported(job, run.overrides, datetime.fromisoformat(run.started))
        warn_of_start(metrics)
        report_progress("Writing the report", 1)
    except BaseException as error:
        # Recording the failure may fail too, as on a full disk, and must not hide the first error.
        with suppress(GlucofedError, OSError):
            _record_run(folder, replace(run, status="failed" if isinstance(error, Exception) else "interrupted"))
        raise
    return metrics


def reported(job: ServerJob, overrides: Sequence[str], started: datetime) -> Metrics:
    """Write the report of a job that has run."""
    metrics = Metrics.read(job.folder)
    warn_of_other_data(overrides, metrics.data_sha256)
    write_report(job.folder, metrics, [], job.run, started)
    return metrics


def _record_run(folder: CoordinatorFolder, run: RunRecord) -> None:
    folder.state.save_run(run)
    folder.audit.record("run", run=run.id, model=run.settings["model"]["name"], status=run.status)
    with suppress(GlucofedError, OSError):  # The page can be made again at any time.
        write_run_list(folder)


def new_run(folder: CoordinatorFolder, overrides: Sequence[str], run_id: str) -> RunRecord:
    settings = compose_settings(CONF_FILE, overrides)
    out = _absolute(settings["out"]) if settings["out"] else str(folder.path / "runs" / run_id)
    return RunRecord(run_id, timestamp(), out, "running", with_absolute_config(overrides), settings)


def _resumed(folder: CoordinatorFolder, overrides: Sequence[str]) -> RunRecord:
    """The latest run, or the latest in `out`, with the settings that it began with."""
    outs = [override for override in overrides if override.startswith("out=")]
    out = compose_settings(CONF_FILE, outs)["out"]
    runs = [run for run in folder.state.runs() if not out or run.folder == _absolute(out)]
    if not runs or runs[-1].status == "finished":
        cause = f"the run in {runs[-1].folder} has finished" if runs else "there is no such run"
        raise GlucofedError(f"Nothing to resume: {cause}. `glucofed coordinator status` lists the runs.")
    run = runs[-1]
    combined = list(reversed(dict.fromkeys(reversed([*run.overrides, *with_absolute_config(overrides)]))))
    before, after = compose_settings(CONF_FILE, run.overrides), compose_settings(CONF_FILE, combined)
    changed: dict[str, Any] = {key: after.get(key) for key in before | after if before.get(key) != after.get(key)}
    if fixed := changed.keys() - {*QuorumConfig.model_fields, *Destination.model_fields}:
        raise GlucofedError(
            f"A resumed run keeps its settings, and these differ: {', '.join(sorted(fixed))}. "
            f"Only {', '.join(QuorumConfig.model_fields)} can change."
        )
    run = replace(run, overrides=combined, settings=run.settings | changed)
    if Path(run.folder, DRAFT).exists() or _has_results_of(Path(run.folder), run.id):
        return run
    # Nothing of it was kept, and the sites answer no request of one run twice.
    return new_run(folder, combined, new_id())


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().resolve())


def new_id() -> str:
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"
