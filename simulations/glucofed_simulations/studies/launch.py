"""A whole study, from its settings to its folder."""

from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from glucofed.config.compose import LISTS, Listed, check_overrides, group_options
from glucofed.deployment.children import cores
from glucofed.errors import GlucofedError, NoUsablePatientError, suggest
from glucofed.records.cohort import Cohort
from glucofed.records.layout import Data
from glucofed.reports.findings import Findings
from glucofed.reports.page import render_study
from glucofed.utils.files import absolute, remove, write_text
from glucofed.utils.progress import warn_of_left_out
from glucofed_server.config import config_yaml
from glucofed_server.training.run_folder import DRAFT, STUDY_RESULTS, TABLES, TASKS, is_finished, run_folder
from glucofed_server.training.start import choose_start
from glucofed_simulations.cohorts import usable_cohort
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.sites import site_count
from glucofed_simulations.studies.core.base import Study
from glucofed_simulations.studies.core.runner import Runner
from glucofed_simulations.studies.core.worker_context import StudySetup
from glucofed_simulations.studies.core.workers import WorkerEngine, ray_workers


def study(name: str, *overrides: str, data: Data | None = None) -> dict[str, Any]:
    """Run a study on Ray and write its folder, as `glucofed study` does. An interrupted study is continued.

    Args:
        name: The study, such as "compare" or "loso".
        *overrides: Settings as on the command line, such as "data=PATH", "out=DIR" or "study.seeds=3".
        data: The cohort as a DataFrame with a `patient` column, or as a path, in place of "data=PATH".

    Returns:
        The content of results.json. Any tasks that failed are listed under "failed".
    """
    return run_study(name, overrides, data=data)[0].model_dump(mode="json")


def run_study(
    name: str, overrides: Sequence[str], engine: WorkerEngine = ray_workers, data: Data | None = None
) -> tuple[Findings, SimulationConfig]:
    design, config = _design(name, overrides, data)
    out, overwrite = absolute(config.simulation.out), config.simulation.overwrite
    resume = (out / DRAFT / TASKS).is_dir() and (overwrite or not is_finished(out))
    with run_folder(out, overwrite, resume) as folder:
        write_text(folder / "config.yaml", config_yaml(config.resolved))
        if (out / TASKS).is_dir() and not (folder / TASKS).exists():
            (out / TASKS).rename(folder / TASKS)
        findings = _run(name, design, config, engine, folder)
        remove(folder / TABLES)
        for table in findings.tables():
            write_text(folder / TABLES / f"{'synthetic-' * findings.synthetic}{table.name}.csv", table.csv())
        write_text(folder / STUDY_RESULTS, findings.model_dump_json(indent=2) + "\n")
        write_text(folder / "report.html", render_study(findings, config_yaml(config.resolved)))
        if not findings.failed:
            remove(folder / TASKS)
    return findings, config


def _design(name: str, overrides: Sequence[str], data: Data | None) -> tuple[Study, SimulationConfig]:
    if name not in (names := group_options("study")):
        raise GlucofedError(f"Unknown study '{name}'. {suggest(name, names)}")
    kind: type[Study] = import_module(f"{__package__}.{name}").STUDY
    if missing := [each for each in kind.libraries if not find_spec(each)]:
        raise GlucofedError(
            f"This study needs {', '.join(missing)}. Install glucofed with its extra: 'glucofed[studies]'."
        )
    file = f"study/{name}"
    listed = _listed(name, kind, overrides, data)
    config = SimulationConfig.compose(overrides, file, listed, kind.has_cohort, data)
    if config.simulation.tensorboard or config.simulation.mlflow:
        raise GlucofedError("tensorboard= and mlflow= log the rounds of `simulate`. A study writes its own tables.")
    run_configs = [*map(config.run_config_for, listed.get("models", ()))]
    for run_config in [*run_configs, *map(config.run_config_with, listed.get("strategies", ()))] or [config.run]:
        choose_start(run_config)
    design = kind.checked(config.resolved["study"], "study.")
    design.check(config)
    return design, config


def _listed(name: str, kind: type[Study], overrides: Sequence[str], data: Data | None) -> Listed:
    """The models or strategies that the study compares."""
    check_overrides(overrides)
    for key in LISTS.keys() & kind.model_fields.keys():
        if any(each.startswith((f"{LISTS[key]}=", f"{LISTS[key]}.")) for each in overrides):
            raise GlucofedError(f"The {name} study has a list of {key}: give study.{key}=[A,B], or {key}.A.SETTING=X.")
        others = [each for each in overrides if not each.lstrip("+~").startswith(f"{key}.")]
        listing = SimulationConfig.compose(others, f"study/{name}", data=data)
        return {key: list(dict.fromkeys(getattr(kind.checked(listing.resolved["study"], "study."), key)))}
    return {}


def _run(name: str, design: Study, config: SimulationConfig, engine: WorkerEngine, folder: Path) -> Findings:
    settings, run_config = config.simulation, design.site_config(config)
    cohort = _admitted(usable_cohort(config), design) if design.has_cohort else Cohort({})
    sites = site_count(len(cohort.timelines), settings.sites, run_config) if design.has_cohort else None
    setup = StudySetup(patients=tuple(cohort.timelines), sites=sites, run_config=run_config, device=settings.device)
    with engine(settings.ray, cores()) as workers:
        runner = Runner(list(cohort.timelines.values()), setup, folder / TASKS, workers)
        fields = design.run(config, cohort.timelines, runner)
    synthetic = any(timeline.synthetic for timeline in cohort.timelines.values())
    whom = {"synthetic": synthetic, "patients": len(cohort.timelines), "left_out": cohort.left_out}
    return design.findings_type(study=name, failed=dict(sorted(runner.failed.items())), **whom | fields)


def _admitted(cohort: Cohort, design: Study) -> Cohort:
    reasons = {name: why for name, each in cohort.timelines.items() if (why := design.reason_to_leave_out(each))}
    if not (cohort := cohort.without(reasons)).timelines:
        raise NoUsablePatientError(cohort.left_out)
    warn_of_left_out(reasons)
    if (count := len(cohort.timelines)) < design.min_patients:
        raise GlucofedError(f"The study needs {design.min_patients} usable patients, and has {count}.")
    return Cohort({name: design.part_of(each) for name, each in cohort.timelines.items()}, cohort.left_out)
