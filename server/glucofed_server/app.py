"""The ServerApp. Its run config holds a `ServerJob` as JSON."""

from pathlib import Path

from flwr.app import Context, UserConfig
from flwr.serverapp import Grid, ServerApp

from glucofed.config.settings import Settings
from glucofed.deployment.audit import AuditLog
from glucofed.models.provenance import RunId
from glucofed_server.config import RunConfig
from glucofed_server.exchange.federation import Federation
from glucofed_server.exchange.journal import FOLDER as JOURNAL_FOLDER
from glucofed_server.exchange.journal import Journal
from glucofed_server.exchange.masked import MaskedFederation
from glucofed_server.training.private_run import PrivateRun
from glucofed_server.training.run import Run
from glucofed_server.training.start import LatestModel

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
    run = (PrivateRun if config.privacy.mode == "dp" else Run)(
        job.run, config, federation, journal, job.folder, job.latest
    )
    if job.fit_only:
        run.fit()
    else:
        run.execute(job.delivers)
