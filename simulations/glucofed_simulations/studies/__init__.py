"""Studies: many models or federations on one cohort. Each is a file in conf/study, and a module of that name here."""

import secrets
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from glucofed.configuration import group_options
from glucofed.errors import GlucofedError, NoUsablePatientError, suggest
from glucofed.files import absolute, remove, write_text
from glucofed.records.cohort import Cohort
from glucofed.reports.findings import Findings
from glucofed.reports.page import render_study
from glucofed_server.plan import config_yaml
from glucofed_server.run_folder import DRAFT, STUDY_RESULTS, TABLES, TASKS, is_finished, run_folder
from glucofed_simulations.cohorts import CohortInReading, warn_of_left_out
from glucofed_simulations.config import Config
from glucofed_simulations.lab.runner import Runner
from glucofed_simulations.lab.workbench import Layout
from glucofed_simulations.lab.workers import WorkerEngine, ray_workers
from glucofed_simulations.sites import SITES, cores, site_count, started
from glucofed_simulations.studies.contract import Study


def study(name: str, *overrides: str) -> dict[str, Any]:
    """Run `glucofed study` with the same arguments, and return the content of results.json."""
    return run_study(name, overrides)[0].model_dump(mode="json")


def run_study(name: str, overrides: Sequence[str], engine: WorkerEngine = ray_workers) -> tuple[Findings, Config]:
    design, config = _design(name, overrides)
    out, overwrite = absolute(config.simulation.out), config.simulation.overwrite
    resume = (out / DRAFT / TASKS).is_dir() and (overwrite or not is_finished(out))
    with run_folder(out, overwrite, resume) as folder:
        write_text(folder / "config.yaml", config_yaml(config.resolved))
        if (out / TASKS).is_dir() and not (folder / TASKS).exists():
            (out / TASKS).rename(folder / TASKS)
        try:
            findings = _run(name, design, config, engine, folder)
        finally:
            remove(folder / SITES)
        remove(folder / TABLES)
        for table in findings.tables():
            write_text(folder / TABLES / f"{'synthetic-' * findings.synthetic}{table.name}.csv", table.csv())
        write_text(folder / STUDY_RESULTS, findings.model_dump_json(indent=2) + "\n")
        write_text(folder / "report.html", render_study(findings, config_yaml(config.resolved)))
        if not findings.failed:
            remove(folder / TASKS)
    return findings, config


def _design(name: str, overrides: Sequence[str]) -> tuple[Study, Config]:
    if name not in (names := group_options("study")):
        raise GlucofedError(f"Unknown study '{name}'. {suggest(name, names)}")
    kind: type[Study] = import_module(f"{__name__}.{name}").STUDY
    if missing := [each for each in kind.libraries if not find_spec(each)]:
        raise GlucofedError(
            f"This study needs {', '.join(missing)}. Install glucofed with its extra: 'glucofed[studies]'."
        )
    file = f"study/{name}"
    models: Sequence[str] = ()
    if "models" in kind.model_fields:
        if any(each.startswith(("model=", "model.")) for each in overrides):
            raise GlucofedError(
                f"The {name} study has a list of models: give study.models=[A,B], or models.A.SETTING=X."
            )
        listing = Config.compose([each for each in overrides if not each.lstrip("+~").startswith("models.")], file)
        models = dict(kind.checked(listing.resolved["study"], "study."))["models"]
    config = Config.compose(overrides, file, list(dict.fromkeys(models)), kind.has_cohort)
    for model in models:
        config.plan_for(model)
    design = kind.checked(config.resolved["study"], "study.")
    design.check(config)
    return design, config


def _run(name: str, design: Study, config: Config, engine: WorkerEngine, folder: Path) -> Findings:
    settings = config.simulation
    reading = CohortInReading(settings, config.plan.seed) if design.has_cohort else None
    with started(engine, settings.ray, cores()) as workers:
        cohort, plan = _admitted(reading.result(), design) if reading else Cohort({}), design.site_plan(config)
        sites = site_count(len(cohort.timelines), settings.sites, plan) if reading else None
        # The name is new each time, or a cluster's workers would take it for the folder that they know.
        layout = Layout(folder=folder / SITES / secrets.token_hex(6), sites=sites, plan=plan)
        runner = Runner(list(cohort.timelines.values()), layout, folder / TASKS, workers)
        fields = design.run(config, cohort.timelines, runner)
    synthetic = any(timeline.synthetic for timeline in cohort.timelines.values())
    whom = {"synthetic": synthetic, "patients": len(cohort.timelines), "left_out": cohort.left_out}
    return design.findings_type(study=name, failed=dict(sorted(runner.failed.items())), **whom | fields)


def _admitted(cohort: Cohort, design: Study) -> Cohort:
    reasons = {name: why for name, each in cohort.timelines.items() if (why := design.reason_to_leave_out(each))}
    timelines = {name: design.part_of(each) for name, each in cohort.timelines.items() if name not in reasons}
    if not timelines:
        raise NoUsablePatientError(cohort.left_out | reasons)
    warn_of_left_out(reasons)
    if len(timelines) < design.min_patients:
        raise GlucofedError(f"The study needs {design.min_patients} usable patients, and has {len(timelines)}.")
    return Cohort(timelines, cohort.left_out | reasons)
