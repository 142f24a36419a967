"""A whole simulated run, from a cohort to a run folder."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import pandas as pd

from glucofed.errors import GlucofedError, NoUsablePatientError, RunFailedError
from glucofed.evaluation.metrics import Metrics
from glucofed.evaluation.predictions import write_predictions
from glucofed.features.split import split_in_time
from glucofed.files import safe_name, write_text
from glucofed.progress import LOGGER, report_progress
from glucofed.records.cohort import Cohort, read_cohort
from glucofed.records.plain_table import write_plain_table
from glucofed.records.timeline import Timeline
from glucofed.reports.detail import PatientDetail
from glucofed.reports.page import render_report
from glucofed_client.store import PatientFolder, SiteStore
from glucofed_simulations.config import Config, SimulationSettings
from glucofed_simulations.engine import Deliver, ray_delivery, run_apps
from glucofed_simulations.run_folder import SITES, SYNTHETIC_COHORT, new_run_folder
from glucofed_simulations.synthetic import generate_cohort

# Opens the way to the ClientApps, given a cluster's address and a number of workers.
Engine = Callable[[str | None, int], AbstractContextManager[Deliver]]


def simulate(*overrides: str) -> dict[str, Any]:
    """Run `glucofed simulate` with the same `key=value` arguments, and return the content of metrics.json."""
    return run_simulation(Config.compose(overrides)).model_dump(mode="json")


def run_simulation(config: Config, engine: Engine = ray_delivery) -> Metrics:
    settings = config.simulation
    with new_run_folder(settings.out.expanduser().absolute(), settings.overwrite) as folder:
        write_text(folder / "config.yaml", config.to_yaml())
        cohort = _usable(_cohort(settings, config.plan.seed, folder))
        sites = _sites(list(cohort.timelines.values()), settings.sites, folder / SITES)
        patients = {patient.name: patient for site in sites for patient in site.patients()}
        try:
            _federate(config, engine, sites, folder)
        except NoUsablePatientError:
            raise NoUsablePatientError(cohort.left_out | _left_out(patients)) from None

        late = _left_out(patients)
        _warn_of(late)
        metrics = Metrics.read(folder).model_copy(update={"left_out": cohort.left_out | late})
        metrics.write(folder)
        finishers = [(timeline, patients[name]) for name, timeline in cohort.timelines.items() if name not in late]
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
    left_out = dict(cohort.left_out)
    for name, timeline in cohort.timelines.items():
        try:
            split_in_time(timeline)
        except GlucofedError as error:
            left_out[name] = str(error)
    usable = {name: timeline for name, timeline in cohort.timelines.items() if name not in left_out}
    if not usable:
        raise NoUsablePatientError(left_out)
    report_progress("Reading patients", 1, detail=f"({len(usable)} usable)")
    for note in (note for timeline in usable.values() for note in timeline.notes if note.action == "warning"):
        LOGGER.warning("%s", note)
    _warn_of(left_out)
    return Cohort(usable, left_out)


def _sites(timelines: Sequence[Timeline], count: int | None, folder: Path) -> list[SiteStore]:
    if count is not None and count > len(timelines):
        raise GlucofedError(f"sites={count} is more than the {len(timelines)} usable patients. Give fewer sites.")
    sites = [SiteStore(folder / str(number)) for number in range(count or len(timelines))]
    for index, timeline in enumerate(timelines):
        sites[index % len(sites)].admit(timeline)
    return sites


def _federate(config: Config, engine: Engine, sites: Sequence[SiteStore], folder: Path) -> None:
    ray = config.simulation.ray
    report_progress("Starting Ray", 0)
    try:
        with engine(ray.address, ray.workers or min(_cores(), len(sites))) as deliver:
            report_progress("Starting Ray", 1)
            run_config = {"plan": config.plan.model_dump_json(), "folder": str(folder)}
            run_apps({**run_config}, [{"store": str(site.path)} for site in sites], deliver)
    except RunFailedError as error:
        # A coordinator gets only a code, but whoever simulates holds the sites too and may see the cause.
        causes = [site.failure_file.read_text(encoding="utf-8") for site in sites if site.failure_file.exists()]
        if ray.address and not causes:
            causes = ["Every machine of the cluster needs glucofed installed, and the run folder at the same path."]
        raise RunFailedError("\n".join([str(error), *causes[:1]])) from None


def _gather(
    finishers: Sequence[tuple[Timeline, PatientFolder]], metrics: Metrics, config: Config, folder: Path
) -> None:
    """Collect what a real federation would leave at its sites, and write the report."""
    report_progress("Writing the report", 0)
    (folder / "patients").mkdir()
    details = []

    def take(timeline: Timeline, patient: PatientFolder) -> pd.DataFrame:
        patient.model_folder(metrics.model).rename(folder / "patients" / safe_name(patient.name))
        predictions = pd.read_parquet(patient.predictions_file)
        details.append(PatientDetail.of(timeline, predictions, metrics.model, share_of_points=1 / len(finishers)))
        return predictions

    write_predictions((take(*finisher) for finisher in finishers), folder / "predictions.parquet")
    write_text(folder / "report.html", render_report(metrics, config.to_yaml(), details))
    report_progress("Writing the report", 1)


def _left_out(patients: dict[str, PatientFolder]) -> dict[str, str]:
    return {name: reason for name, patient in patients.items() if (reason := patient.left_out_reason())}


def _warn_of(left_out: dict[str, str]) -> None:
    for name, reason in left_out.items():
        LOGGER.warning("Left out %s: %s", name, reason)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
