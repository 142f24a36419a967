"""A whole study, from its settings to its folder."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from glucofed.config.compose import LISTS, Listed, check_overrides, group_options
from glucofed.config.repeat import warn_of_other_data
from glucofed.deployment.children import cores
from glucofed.errors import GlucofedError, NoUsablePatientError, suggest
from glucofed.records.cohort import Cohort
from glucofed.records.digest import cohort_digest
from glucofed.records.layout import Data
from glucofed.reports.findings import Findings
from glucofed.reports.page import write_study
from glucofed.utils.files import absolute, remove, safe_name, write_text
from glucofed.utils.progress import LOGGER, warn_of_left_out
from glucofed_server.config import config_yaml
from glucofed_server.training.run_folder import DRAFT, STUDY_RESULTS, TASKS, is_finished, run_folder
from glucofed_server.training.start import choose_start
from glucofed_simulations.assignment import assign, checked_for
from glucofed_simulations.cohorts import usable_cohort
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.precheck import check_sites_and_groups
from glucofed_simulations.studies.core.base import Study
from glucofed_simulations.studies.core.runner import Runner
from glucofed_simulations.studies.core.worker_context import StudySetup
from glucofed_simulations.studies.core.workers import WorkerEngine, ray_workers


def study(name: str, *overrides: str, data: Data | None = None, attributes: Data | None = None) -> dict[str, Any]:
    """Run a study on Ray and write its folder, as `glucofed study` does. An interrupted study is continued.

    Args:
        name: The study, such as "compare" or "loso".
        *overrides: Settings as on the command line, such as "data=PATH", "out=DIR" or "study.seeds=3".
        data: The cohort as a DataFrame with a `patient` column, or as a path, in place of "data=PATH".
        attributes: The table of the patients' attributes, likewise, in place of "attributes=FILE".

    Returns:
        The content of results.json. Any tasks that failed are listed under "failed".
    """
    return run_study(name, overrides, data=data, attributes=attributes)[0].model_dump(mode="json")


def run_study(
    name: str,
    overrides: Sequence[str],
    engine: WorkerEngine = ray_workers,
    data: Data | None = None,
    attributes: Data | None = None,
) -> tuple[Findings, SimulationConfig]:
    design, config = _design(name, overrides, partial(SimulationConfig.compose, data=data, attributes=attributes))
    out, overwrite = absolute(config.simulation.out), config.simulation.overwrite
    resume = (out / DRAFT / TASKS).is_dir() and (overwrite or not is_finished(out))
    with run_folder(out, overwrite, resume) as folder:
        write_text(folder / "config.yaml", config_yaml(config.resolved))
        if (out / TASKS).is_dir() and not (folder / TASKS).exists():
            (out / TASKS).rename(folder / TASKS)
        findings = _run(name, design, config, engine, folder)
        warn_of_other_data(overrides, findings.data_sha256)
        write_text(folder / STUDY_RESULTS, findings.model_dump_json(indent=2) + "\n")
        write_study(folder, findings)
        if not findings.failed:
            remove(folder / TASKS)
    return findings, config


def _design(
    name: str, overrides: Sequence[str], compose: Callable[..., SimulationConfig]
) -> tuple[Study, SimulationConfig]:
    if name not in (names := group_options("study")):
        raise GlucofedError(f"Unknown study '{name}'. {suggest(name, names)}")
    kind: type[Study] = import_module(f"{__package__}.{name}").STUDY
    if missing := [each for each in kind.libraries if not find_spec(each)]:
        raise GlucofedError(
            f"This study needs {', '.join(missing)}. Install glucofed with its extra: 'glucofed[studies]'."
        )
    file = f"study/{name}"
    listed = _listed(name, kind, overrides, compose)
    config = compose(overrides, file, listed, kind.has_cohort)
    if config.simulation.tensorboard or config.simulation.mlflow:
        raise GlucofedError("tensorboard= and mlflow= log the rounds of `simulate`. A study writes its own tables.")
    run_configs = [*map(config.run_config_for, listed.get("models", ()))]
    for run_config in [*run_configs, *map(config.run_config_with, listed.get("strategies", ()))] or [config.run]:
        choose_start(run_config)
    design = kind.checked(config.resolved["study"], "study.")
    _check_sites_and_groups(name, design, config)
    design.check(config)
    return design, config


def _check_sites_and_groups(name: str, design: Study, config: SimulationConfig) -> None:
    if config.run.hold_out:
        raise GlucofedError("A study takes no hold_out. Use `simulate`, or `study loso sites=site` for each in turn.")
    if config.run.by and not design.has_groups:
        raise GlucofedError(f"The {name} study does not report by group. Give `by` to `simulate` or `study loso`.")
    if config.attribute_table is not None and not design.has_cohort:
        raise GlucofedError(f"The {name} study has no patients or sites. Leave out `attributes`.")
    check_sites_and_groups(config)
    if config.attributes and not design.has_groups and config.simulation.sites != "site":
        LOGGER.warning("The %s study uses the attributes only with sites=site.", name)


def _listed(name: str, kind: type[Study], overrides: Sequence[str], compose: Callable[..., SimulationConfig]) -> Listed:
    """The models or strategies that the study compares."""
    check_overrides(overrides)
    for key in LISTS.keys() & kind.model_fields.keys():
        if any(each.startswith((f"{LISTS[key]}=", f"{LISTS[key]}.")) for each in overrides):
            raise GlucofedError(f"The {name} study has a list of {key}: give study.{key}=[A,B], or {key}.A.SETTING=X.")
        others = [each for each in overrides if not each.lstrip("+~").startswith(f"{key}.")]
        listing = compose(others, f"study/{name}")
        return {key: list(dict.fromkeys(getattr(kind.checked(listing.resolved["study"], "study."), key)))}
    return {}


def _run(name: str, design: Study, config: SimulationConfig, engine: WorkerEngine, folder: Path) -> Findings:
    settings, run_config = config.simulation, design.site_config(config)
    cohort = _admitted(usable_cohort(config), design) if design.has_cohort else Cohort({})
    sites = assign(sorted(cohort.timelines, key=safe_name), config, run_config) if design.has_cohort else {}
    if sites:
        checked_for(sites, run_config)
    members = {site: tuple(patients) for site, patients in sites.items()}
    setup = StudySetup(patients=tuple(cohort.timelines), sites=members, run_config=run_config, device=settings.device)
    with engine(settings.ray, cores()) as workers:
        runner = Runner(list(cohort.timelines.values()), setup, folder / TASKS, workers)
        fields = design.run(config, cohort.timelines, runner)
    synthetic = any(timeline.synthetic for timeline in cohort.timelines.values())
    whom = {"synthetic": synthetic, "patients": len(cohort.timelines), "left_out": cohort.left_out}
    whom["data_sha256"] = cohort_digest(cohort.timelines.values()) if design.has_cohort else None
    return design.findings_type(study=name, failed=dict(sorted(runner.failed.items())), **whom | fields)


def _admitted(cohort: Cohort, design: Study) -> Cohort:
    reasons = {name: why for name, each in cohort.timelines.items() if (why := design.reason_to_leave_out(each))}
    if not (cohort := cohort.without(reasons)).timelines:
        raise NoUsablePatientError(cohort.left_out)
    warn_of_left_out(reasons)
    if (count := len(cohort.timelines)) < design.min_patients:
        raise GlucofedError(f"The study needs {design.min_patients} usable patients, and has {count}.")
    return Cohort({name: design.part_of(each) for name, each in cohort.timelines.items()}, cohort.left_out)
