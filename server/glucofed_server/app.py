"""The ServerApp. Its run config holds the `plan` as JSON, and the `folder` to write in."""

from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from glucofed_server.federation import Federation
from glucofed_server.plan import Plan
from glucofed_server.run import Run

app = ServerApp()


@app.main()
def coordinate(grid: Grid, context: Context) -> None:
    plan = Plan.model_validate_json(str(context.run_config["plan"]))
    Run(plan, Federation(grid, plan.timeout_s), Path(str(context.run_config["folder"]))).execute()
