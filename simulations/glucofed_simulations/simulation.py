"""A whole simulated run, from a cohort to a run folder."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from flwr.app import UserConfig

from glucofed.errors import GlucofedError, NoUsablePatientError, RunFailedError
from glucofed.evaluation.metrics import Metrics
from glucofed.evaluation.predictions import write_predictions
from glucofed.files import remove, safe_name, write_text
from glucofed.flower.simulated import Dispatch, simulated_run
from glucofed.progress import LOGGER, report_progress
from glucofed.protocol.wire import MAX_MESSAGE_BYTES
from glucofed.records.cohort import Cohort, read_cohort
from glucofed.records.plain_table import write_plain_table
from glucofed.records.timeline import Timeline
from glucofed.reports.detail import PatientDetail
from glucofed.reports.page import render_report
from glucofed_client.folder import SiteFolder
from glucofed_client.policy import FIRST_POLICY
from glucofed_client.snapshot import usable
from glucofed_client.store import PatientFolder
from glucofed_server import journal
from glucofed_server.app import Job
from glucofed_server.app import app as server_app
from glucofed_server.plan import config_yaml
from glucofed_server.run_folder import SYNTHETIC_COHORT, run_folder
from glucofed_simulations.config import Config, SimulationSettings
from glucofed_simulations.engine import ray_dispatch
from glucofed_simulations.synthetic import generate_cohort

# Opens the way to the ClientApps, given a cluster's address and a number of workers.
Engine = Callable[[str | None, int], AbstractContextManager[Dispatch]]
RUN = "simulation"
SITES = "sites"
# Whoever simulates holds all the data, and has no reason to refuse themselves.
OPEN_POLICY = yaml.safe_dump(
    yaml.safe_load(FIRST_POLICY) | {"min_patients": 1, "max_request_mb": MAX_MESSAGE_BYTES >> 20, "max_batches": 10**9}
)


def simulate(*overrides: str) -> dict[str, Any]:
    """Run `glucofed simulate` with the same `key=value` arguments, and return the content of metrics.json."""
    return run_simulation(Config.compose(overrides)).model_dump(mode="json")


def run_simulation(config: Config, engine: Engine = ray_dispatch) -> Metrics:
    settings = config.simulation
    with run_folder(settings.out.expanduser().absolute(), settings.overwrite) as folder:
        try:
            return _simulate(config, engine, folder)
        finally:
            remove(folder / SITES)
            remove(folder / journal.FOLDER)


def _simulate(config: Config, engine: Engine, folder: Path) -> Metrics:
    write_text(folder / "config.yaml", config_yaml(config.resolved))
    cohort = _usable(_cohort(config.simulation, config.plan.seed, folder))
    sites = _sites(list(cohort.timelines.values()), config.simulation.sites, folder / SITES)
    patients = {patient.name: (site, patient) for site in sites for patient in site.store(RUN).patients()}
    try:
        _federate(config, engine, sites, folder)
    except NoUsablePatientError:
        raise NoUsablePatientError(cohort.left_out | _left_out(sites)) from None

    late = _left_out(sites)
    _warn_of(late)
    metrics = Metrics.read(folder).model_copy(update={"left_out": cohort.left_out | late, "sites": {}})
    metrics.write(folder)
    finishers = [(timeline, *patients[name]) for name, timeline in cohort.timelines.items() if name not in late]
    _gather(finishers, metrics, config, folder)
    return metrics


def _cohort(settings: SimulationSettings, seed: int, folder: Path) -> Cohort:
    report_progress("Reading patients", 0)
    if settings.data is not None:
        return read_cohort(settings.data, **settings.model_dump(include={"timezone", "date_order", "units", "columns"}))
    assert settings.synthetic.patients is not None
    timelines = generate_cohort(settings.synthetic.patients, settings.synthetic.days, seed)
    for timeline in timelines:
        write_plain_table([timeline], folder / SYNTHETIC_COHORT / f"{timeline.patient}.csv")
    return Cohort({timeline.patient: timeline for timeline in timelines})


def _usable(cohort: Cohort) -> Cohort:
    """Finding the patients with too little data now spares starting Ray for nobody, and sampling empty nodes."""
    cohort = usable(cohort)
    if not cohort.timelines:
        raise NoUsablePatientError(cohort.left_out)
    report_progress("Reading patients", 1, detail=f"({len(cohort.timelines)} usable)")
    for note in (note for timeline in cohort.timelines.values() for note in timeline.notes if note.action == "warning"):
        LOGGER.warning("%s", note)
    _warn_of(cohort.left_out)
    return cohort


def _sites(timelines: Sequence[Timeline], count: int | None, folder: Path) -> list[SiteFolder]:
    if count is not None and count > len(timelines):
        raise GlucofedError(f"sites={count} is more than the {len(timelines)} usable patients. Give fewer sites.")
    count = count or len(timelines)
    sites = [SiteFolder(folder / f"site-{number + 1:0{len(str(count))}}") for number in range(count)]
    for number, site in enumerate(sites):
        write_text(site.policy_file, OPEN_POLICY)
        for timeline in timelines[number::count]:
            site.store(RUN).admit(timeline)
    return sites


def _federate(config: Config, engine: Engine, sites: Sequence[SiteFolder], folder: Path) -> None:
    ray = config.simulation.ray
    nodes: dict[str, UserConfig] = {site.path.name: {"site": str(site.path)} for site in sites}
    job = Job(run=RUN, plan=config.plan, folder=folder, sites=tuple(nodes))
    report_progress("Starting Ray", 0)
    try:
        with engine(ray.address, ray.workers or min(_cores(), len(sites))) as dispatch:
            report_progress("Starting Ray", 1)
            with simulated_run(nodes, dispatch, job.run_config()) as (grid, context):
                server_app(grid, context)
        if not all(attendance.has_model for attendance in Metrics.read(folder).sites.values()):
            raise RunFailedError("A site could not save its personal models.")
    except RunFailedError as error:
        # A coordinator gets only a code, but whoever simulates holds the sites too and may see the cause.
        causes = [site.failure_file.read_text(encoding="utf-8") for site in sites if site.failure_file.exists()]
        if ray.address and not causes:
            causes = ["Every machine of the cluster needs glucofed installed, and the run folder at the same path."]
        raise RunFailedError("\n".join([str(error), *causes[:1]])) from None


def _gather(
    finishers: Sequence[tuple[Timeline, SiteFolder, PatientFolder]], metrics: Metrics, config: Config, folder: Path
) -> None:
    """Collect what a real federation would leave at its sites, and write the report."""
    report_progress("Writing the report", 0)
    (folder / "patients").mkdir()
    details = []

    def take(timeline: Timeline, site: SiteFolder, patient: PatientFolder) -> pd.DataFrame:
        site.personal_model(patient.name).rename(folder / "patients" / safe_name(patient.name))
        predictions = pd.read_parquet(patient.predictions_file)
        details.append(PatientDetail.of(timeline, predictions, metrics.model, share_of_points=1 / len(finishers)))
        return predictions

    write_predictions((take(*finisher) for finisher in finishers), folder / "predictions.parquet")
    write_text(folder / "report.html", render_report(metrics, config_yaml(config.resolved), details))
    report_progress("Writing the report", 1)


def _left_out(sites: Sequence[SiteFolder]) -> dict[str, str]:
    patients = (patient for site in sites for patient in site.store(RUN).patients())
    return {patient.name: reason for patient in patients if (reason := patient.left_out_reason())}


def _warn_of(left_out: dict[str, str]) -> None:
    for name, reason in left_out.items():
        LOGGER.warning("Left out %s: %s", name, reason)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
