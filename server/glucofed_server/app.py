"""The ServerApp. Its run config holds a `ServerJob` as JSON."""

from pathlib import Path
from textwrap import fill

import yaml
from flwr.app import Context, UserConfig
from flwr.serverapp import Grid, ServerApp

from glucofed.config.settings import Settings
from glucofed.deployment.audit import AuditLog
from glucofed.errors import GlucofedError, RunFailedError
from glucofed.models.provenance import Privacy, RunId
from glucofed.utils.files import write_text
from glucofed.utils.progress import LOGGER
from glucofed_server.config import RunConfig, config_yaml
from glucofed_server.exchange.federation import Federation
from glucofed_server.exchange.journal import FOLDER as JOURNAL_FOLDER
from glucofed_server.exchange.journal import Journal
from glucofed_server.exchange.masked import MaskedFederation
from glucofed_server.training.budget import Budget
from glucofed_server.training.fit import fit
from glucofed_server.training.floors import need_for_noise, noise_required
from glucofed_server.training.mechanisms import Exact, Gaussian, Mechanism
from glucofed_server.training.run import execute, validate
from glucofed_server.training.start import LatestModel, Start, check_start, journalled_start, validated_start
from glucofed_server.training.state import Run

app = ServerApp()


class ServerJob(Settings):
    run: RunId
    config: RunConfig
    # Where the run writes. With the exchanges of an earlier attempt in it, the run goes on from there.
    folder: Path
    # The sites that are waited for at the start.
    sites: tuple[str, ...]
    audit_folder: Path | None = None
    latest: LatestModel | None = None
    # A simulation's sites have no floors, and it takes personal models and groups from their working folders.
    is_deployed: bool = False
    # Only score the model of `config.start`.
    is_validation: bool = False
    # Stop once the global model is trained. A study sets this, because it scores that model itself.
    fit_only: bool = False
    # With what the run goes on if the sites need noise. Without it, the run stops there.
    privacy_if_needed: Privacy | None = None

    def to_flower(self) -> UserConfig:
        return {"job": self.model_dump_json()}


@app.main()
def coordinate(grid: Grid, context: Context) -> None:
    job = ServerJob.model_validate_json(str(context.run_config["job"]))
    config, audit = job.config, None if job.audit_folder is None else AuditLog(job.audit_folder)
    journal = Journal(job.folder / JOURNAL_FOLDER / job.run)
    sites = [name for name in job.sites if name not in config.hold_out]
    # A quorum of one is not enforced, because a single site with no usable patients is not a federation failure.
    fewest = config.fewest_sites if config.fewest_sites > 1 else 0
    parts = (grid, sites, config, audit, fewest, config.has_defence, bool(config.hold_out))
    federation = Federation(*parts) if config.privacy.mode == "none" else MaskedFederation(*parts, journal=journal)
    if job.is_deployed and config.privacy.mode == "secure" and isinstance(federation, MaskedFederation):
        cause = (noise_required if job.is_validation else need_for_noise)(job.run, config, federation)
        if cause is not None:
            config = _with_noise(job, cause)
            federation.forget_refusals()
    federation.wait_for_sites()
    start = (
        validated_start(config.start, job.latest)
        if job.is_validation
        else journalled_start(config, job.latest, journal)
    )
    run = Run(job.run, config, start, _mechanism(job, config, start), federation, journal, job.folder)
    if job.fit_only:
        fit(run)
    elif job.is_validation:
        validate(run)
    else:
        execute(run, job.latest, job.is_deployed)


def _mechanism(job: ServerJob, config: RunConfig, start: Start) -> Mechanism:
    if config.privacy.mode != "dp":
        return Exact(config.privacy)
    takes = {
        "fit": not job.is_validation,
        "compare": start.latest_run,
        # They take budget from the training, so a run must ask for them.
        "groups": job.is_deployed and (config.by or config.hold_out or job.is_validation),
    }
    steps = [step for step, is_taken in takes.items() if is_taken]
    return Gaussian(Budget.of(config.privacy, start.model, start.whitenings, steps, start.step_weights))


def _with_noise(job: ServerJob, cause: str) -> RunConfig:
    """config.yaml, and with it the report, says what the run did and why."""
    if job.privacy_if_needed is None:
        raise RunFailedError(f"The run needs privacy=dp. {cause}")
    config = job.config.model_copy(update={"privacy": job.privacy_if_needed})
    try:
        if not job.is_validation:
            check_start(config, job.latest, job.sites)
    except GlucofedError as error:
        raise GlucofedError(f"The run needs privacy=dp. {cause} But {error}") from None
    notice = f"The run goes on as privacy=dp, with epsilon {config.privacy.epsilon:g}. {cause}"
    LOGGER.warning("%s", notice)
    file = job.folder / "config.yaml"
    settings = yaml.safe_load(file.read_bytes()) | {"privacy": config.privacy.model_dump()}
    write_text(file, f"{fill(notice, 118, initial_indent='# ', subsequent_indent='# ')}\n{config_yaml(settings)}")
    return config
