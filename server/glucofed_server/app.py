"""The ServerApp. Its run config holds a `Job` as JSON."""

from pathlib import Path

from flwr.app import Context, UserConfig
from flwr.serverapp import Grid, ServerApp

from glucofed.deployment.audit import AuditLog
from glucofed.protocol.requests import RunId
from glucofed.settings import Settings
from glucofed_server.federation import Federation
from glucofed_server.plan import Plan
from glucofed_server.run import Run

app = ServerApp()


class Job(Settings):
    run: RunId
    plan: Plan
    # Where the run writes. With the exchanges of an earlier attempt in it, the run goes on from there.
    folder: Path
    # The sites that are waited for at the start.
    sites: tuple[str, ...]
    audit_folder: Path | None = None

    def run_config(self) -> UserConfig:
        return {"job": self.model_dump_json()}


@app.main()
def coordinate(grid: Grid, context: Context) -> None:
    job = Job.model_validate_json(str(context.run_config["job"]))
    audit = None if job.audit_folder is None else AuditLog(job.audit_folder)
    Run(job.run, job.plan, Federation(grid, job.sites, job.plan, audit), job.folder).execute()
