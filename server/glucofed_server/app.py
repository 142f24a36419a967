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
from glucofed_server.training.floors import need_for_noise
from glucofed_server.training.mechanisms import Exact, Gaussian, Mechanism
from glucofed_server.training.run import execute
from glucofed_server.training.start import LatestModel, Start, check_start, journalled_start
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
    # A simulation takes the personal models from its sites' working folders instead.
    delivers: bool = True
    # Stop once the global model is trained. A study sets this, because it scores that model itself.
    fit_only: bool = False
    # A simulation's sites have no floors.
    counts_first: bool = False
    # With what the run goes on below a floor. Without it, the run stops there.
    privacy_below_floor: Privacy | None = None

    def to_flower(self) -> UserConfig:
        return {"job": self.model_dump_json()}


@app.main()
def coordinate(grid: Grid, context: Context) -> None:
    job = ServerJob.model_validate_json(str(context.run_config["job"]))
    config, audit = job.config, None if job.audit_folder is None else AuditLog(job.audit_folder)
    journal = Journal(job.folder / JOURNAL_FOLDER / job.run)
    # A quorum of one is not enforced, because a single site with no usable patients is not a federation failure.
    parts = (grid, job.sites, config, audit, config.fewest_sites if config.fewest_sites > 1 else 0, config.has_defence)
    federation = Federation(*parts) if config.privacy.mode == "none" else MaskedFederation(*parts, journal=journal)
    if job.counts_first and config.privacy.mode == "secure" and isinstance(federation, MaskedFederation):
        cause = need_for_noise(job.run, config, federation)
        if cause is not None:
            config = _with_noise(job, cause)
            federation.forget_refusals()
    federation.wait_for_sites()
    start = journalled_start(config, job.latest, journal)
    run = Run(job.run, config, start, _mechanism(config.privacy, start), federation, journal, job.folder)
    if job.fit_only:
        fit(run)
    else:
        execute(run, job.latest, job.delivers)


def _mechanism(privacy: Privacy, start: Start) -> Mechanism:
    if privacy.mode != "dp":
        return Exact(privacy)
    return Gaussian(Budget.of(privacy, start.model, start.whitenings, bool(start.latest_run), start.step_weights))


def _with_noise(job: ServerJob, cause: str) -> RunConfig:
    """config.yaml, and with it the report, says what the run did and why."""
    if job.privacy_below_floor is None:
        raise RunFailedError(f"The run needs privacy=dp. {cause}")
    config = job.config.model_copy(update={"privacy": job.privacy_below_floor})
    try:
        check_start(config, job.latest, job.sites)
    except GlucofedError as error:
        raise GlucofedError(f"The run needs privacy=dp. {cause} But {error}") from None
    notice = f"The run goes on as privacy=dp, with epsilon {config.privacy.epsilon:g}. {cause}"
    LOGGER.warning("%s", notice)
    file = job.folder / "config.yaml"
    settings = yaml.safe_load(file.read_bytes()) | {"privacy": config.privacy.model_dump()}
    write_text(file, f"{fill(notice, 118, initial_indent='# ', subsequent_indent='# ')}\n{config_yaml(settings)}")
    return config
