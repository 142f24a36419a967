"""A whole simulated run, from a cohort to a run folder."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pyarrow as pa

from glucofed.deployment.children import cores
from glucofed.errors import GlucofedError, NoUsablePatientError
from glucofed.evaluation.predictions import read_predictions, write_predictions
from glucofed.evaluation.scores import mean_scores
from glucofed.metrics import Metrics, SeenBefore, further_figures
from glucofed.models.storage import load_model, save_model
from glucofed.models.trained_on import TrainedOn
from glucofed.personalization.adapt import inheriting
from glucofed.privacy.sums import Sum, add_up
from glucofed.records.layout import Data
from glucofed.records.plain_table import write_plain_table
from glucofed.records.timeline import Timeline
from glucofed.reports.detail import PatientDetail
from glucofed.reports.page import render_report
from glucofed.reports.training import warn_of_start
from glucofed.utils.arrays import from_safetensors
from glucofed.utils.files import absolute, flush, make_folder, remove, safe_name, without_flushing, write_text
from glucofed.utils.progress import LOGGER, report_progress, warn_of_left_out
from glucofed_client.storage.store import PatientFolder
from glucofed_server.config import config_yaml
from glucofed_server.exchange import journal
from glucofed_server.training.run_folder import SYNTHETIC_COHORT, run_folder
from glucofed_server.training.start import check_unseen, choose_start
from glucofed_simulations.callbacks.base import Callback, calling
from glucofed_simulations.callbacks.mlflow import MLflow
from glucofed_simulations.callbacks.tensorboard import TensorBoard
from glucofed_simulations.cohorts import usable_cohort
from glucofed_simulations.config import SimulationConfig, SimulationSettings
from glucofed_simulations.engine.dispatch import ray_dispatch
from glucofed_simulations.sites import RUN, SITES, Engine, federate, left_out_at, make_sites


def simulate(*overrides: str, data: Data | None = None, callbacks: Sequence[Callback] = ()) -> dict[str, Any]:
    """Simulate a federation on Ray and write its run folder, as `glucofed simulate` does.

    Args:
        *overrides: Settings as on the command line. "out=DIR" is required, and so is either "data=PATH" or
            "synthetic.patients=N", unless `data` is given.
        data: The cohort as a DataFrame with a `patient` column, or as a path.
        callbacks: Instances of `Callback`, which are called at the end of each round and of the run.

    Returns:
        The content of metrics.json.
    """
    return run_simulation(SimulationConfig.compose(overrides, data=data), callbacks=callbacks).model_dump(mode="json")


def run_simulation(
    config: SimulationConfig, engine: Engine = ray_dispatch, callbacks: Sequence[Callback] = ()
) -> Metrics:
    settings, before = config.simulation, choose_start(config.run).trained_on
    out = absolute(settings.out)
    with (
        calling([*_trackers(settings), *callbacks], config.resolved, out),
        run_folder(out, settings.overwrite) as folder,
    ):
        try:
            with without_flushing():
                metrics = _simulate(config, engine, folder, before)
        finally:
            remove(folder / SITES)
            remove(folder / journal.FOLDER)
        flush(folder)
        return metrics


def _trackers(settings: SimulationSettings) -> Iterator[Callback]:
    for name, tracker in (("tensorboard", TensorBoard), ("mlflow", MLflow)):
        if folder := getattr(settings, name):
            if not find_spec(name):
                raise GlucofedError(f"{name}= needs {name}. Install glucofed with its extra: 'glucofed[{name}]'.")
            if absolute(folder).is_relative_to(absolute(settings.out)) or absolute(folder).is_file():
                raise GlucofedError(f"{name}={folder} must be a folder outside the run folder, since runs share it.")
            yield tracker(absolute(folder))


def _simulate(config: SimulationConfig, engine: Engine, folder: Path, before: TrainedOn) -> Metrics:
    write_text(folder / "config.yaml", config_yaml(config.resolved))
    settings, cohort = config.simulation, usable_cohort(config)
    check_unseen(config.run, has_seen=any(map(before.includes, cohort.timelines.values())))
    sites = make_sites(list(cohort.timelines.values()), settings.sites, config.run, folder / SITES, settings.device)
    with engine(settings.ray, min(cores(), len(sites))) as dispatch:
        try:
            federate(config.run, sites, dispatch, folder)
        except NoUsablePatientError:
            raise NoUsablePatientError(cohort.left_out | left_out_at(sites)) from None
    if settings.data is None:
        for timeline in cohort.timelines.values():
            write_plain_table([timeline], folder / SYNTHETIC_COHORT / f"{timeline.patient}.csv")

    patients = {patient.name: patient for site in sites for patient in site.store(RUN).patients()}
    late = left_out_at(sites)
    warn_of_left_out(late)
    before.plus(cohort.timelines.values()).write(folder)
    timelines = [timeline for name, timeline in cohort.timelines.items() if name not in late]
    # A coordinator's model is known only by its sites, so a simulation cannot tell whom it has seen.
    seen = SeenBefore(
        patients=sum(map(before.includes, timelines)), is_complete=before.is_complete and not before.sites
    )
    known = {"left_out": cohort.left_out | late, "seen_by_start": seen}
    warn_of_start(metrics := Metrics.read(folder).model_copy(update=known))
    finishers = [(timeline, patients[timeline.patient]) for timeline in timelines]
    return _gather(finishers, metrics, config, folder)


def _gather(
    finishers: Sequence[tuple[Timeline, PatientFolder]],
    metrics: Metrics,
    config: SimulationConfig,
    folder: Path,
) -> Metrics:
    """Collect what a real federation would leave at its sites, and write the report."""
    report_progress("Writing the report", 0)
    make_folder(folder / "patients")
    model = load_model(folder)
    details, totals, scored = [], [], metrics.scored

    def take(timeline: Timeline, patient: PatientFolder) -> pa.Table:
        personal = inheriting(load_model(stored := patient.personal_folder(model, config.run.seed)), model)
        save_model(personal, folder / "patients" / safe_name(patient.name))
        remove(stored)
        for warning in personal.fit_warnings():
            LOGGER.warning("%s: %s", patient.name, warning)
        table, own = read_predictions(patient.predictions_file), from_safetensors(patient.totals_file.read_bytes())
        details.append(PatientDetail.of(timeline, own, scored, table, patient.predictions_file, len(finishers)))
        if metrics.privacy.mode == "dp":
            totals.append(Sum(own, patients=1))
        return table

    write_predictions((take(*finisher) for finisher in finishers), folder / "predictions.parquet")
    if totals:
        sums = add_up(totals).arrays
        exact = further_figures(sums, len(totals), scored, metrics.alone)
        metrics = metrics.model_copy(update=exact | {"exact_scores": mean_scores(sums, len(totals), scored)})
    metrics.write(folder)
    write_text(
        folder / "report.html",
        render_report(
            metrics, config_yaml(config.resolved), details, config.simulation.out.resolve().name, datetime.now(UTC)
        ),
    )
    report_progress("Writing the report", 1)
    return metrics
