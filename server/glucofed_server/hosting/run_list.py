"""runs.html: every run of a coordinator, on one page that opens offline."""

import os
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN
from glucofed.metrics import Metrics
from glucofed.reports.rendering import TEMPLATES
from glucofed.reports.verdict import brief_gain
from glucofed.utils.files import write_text
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.latest import LatestModels
from glucofed_server.hosting.state import RunRecord
from glucofed_server.hosting.status import current_runs

WITHOUT_NOISE = {"none": "No noise or masks", "secure": "Masks, no noise"}


class ListedRun(NamedTuple):
    run: RunRecord
    started: datetime
    budget: str
    # A run has the rest once it has finished, and for as long as its folder is there.
    report: str | None = None
    metrics: Metrics | None = None
    gain: str = "-"


def write_run_list(folder: CoordinatorFolder, out: Path | None = None) -> Path:
    out, runs = out or folder.run_list_file, current_runs(folder)
    # A later run may have taken over the folder of an earlier one.
    holders = {run.folder: run.id for run in runs if run.status == "finished"}
    listed = [_listed(run, holders.get(run.folder) == run.id, out.parent) for run in runs]
    skips = [(each.time, name, each.reason) for name, own in folder.schedules.read().items() for each in own.skips]
    page = TEMPLATES.get_template("runs.html").render(
        title="all runs",
        synthetic=False,
        made=datetime.now(UTC),
        runs=sorted(listed, key=lambda each: each.started, reverse=True),
        latest=LatestModels(folder).run_id(),
        skips=sorted(skips, reverse=True),
        horizon_min=HEADLINE_HORIZON_MIN,
    )
    write_text(out, page)
    return out


def _listed(run: RunRecord, has_results: bool, home: Path) -> ListedRun:
    privacy = run.settings["privacy"]
    budget = WITHOUT_NOISE.get(privacy["mode"]) or f"Epsilon up to {privacy['epsilon']:g}"
    listed = ListedRun(run, datetime.fromisoformat(run.started), budget)
    with suppress(OSError, ValueError):
        if has_results:
            metrics, report = Metrics.read(Path(run.folder)), os.path.relpath(Path(run.folder, "report.html"), home)
            if (spent := metrics.privacy).mode == "dp":
                budget = f"Epsilon {spent.epsilon:.3g}, delta {spent.delta:g}"
            return listed._replace(
                budget=budget, report=quote(os.fsencode(report)), metrics=metrics, gain=brief_gain(metrics)
            )
    return listed
