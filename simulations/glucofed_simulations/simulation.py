"""A whole simulated run, from a cohort to a run folder."""

from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pyarrow as pa

from glucofed.config.repeat import warn_of_other_data
from glucofed.deployment.children import cores
from glucofed.errors import GlucofedError, NoUsablePatientError
from glucofed.evaluation.predictions import read_predictions, write_predictions
from glucofed.evaluation.scores import mean_scores
from glucofed.metrics import Metrics, SeenBefore, further_figures
from glucofed.models.storage import load_model, save_model
from glucofed.models.trained_on import TrainedOn
from glucofed.personalization.adapt import inheriting
from glucofed.privacy.sums import Sum, add_up
from glucofed.records.digest import cohort_digest
from glucofed.records.layout import Data
from glucofed.records.plain_table import write_plain_table
from glucofed.records.timeline import Timeline
from glucofed.reports.detail import PatientDetail
from glucofed.reports.page import write_report
from glucofed.reports.training import warn_of_start
from glucofed.utils.arrays import Floats, from_safetensors
from glucofed.utils.files import absolute, flush, make_folder, remove, safe_name, without_flushing, write_text
from glucofed.utils.progress import LOGGER, report_progress, warn_of_left_out
from glucofed_client.storage.store import PatientFolder
from glucofed_server.config import config_yaml
from glucofed_server.exchange import journal
from glucofed_server.training.run_folder import SYNTHETIC_COHORT, run_folder
from glucofed_server.training.start import check_unseen, choose_start
from glucofed_simulations.assignment import assign, checked_for, write_assignment
from glucofed_simulations.callbacks.base import Callback, calling
from glucofed_simulations.callbacks.mlflow import MLflow
from glucofed_simulations.callbacks.tensorboard import TensorBoard
from glucofed_simulations.cohorts import usable_cohort
from glucofed_simulations.config import SimulationConfig, SimulationSettings
from glucofed_simulations.engine.dispatch import ray_dispatch
from glucofed_simulations.grouped import Groups, run_tables
from glucofed_simulations.precheck import check_sites_and_groups
from glucofed_simulations.sites import RUN, SITES, Engine, federate, left_out_at, make_sites


def simulate(
    *overrides: str, data: Data | None = None, attributes: Data | None = None, callbacks: Sequence[Callback] = ()
) -> dict[str, Any]:
    """Simulate a federation on Ray and write its run folder, as `glucofed simulate` does.

    Args:
        *overrides: Settings as on the command line. "out=DIR" is required, and so is either "data=PATH" or
            "synthetic.patients=N", unless `data` is given.
        data: The cohort as a DataFrame with a `patient` column, or as a path.
        attributes: The table of the patients' attributes, likewise, in place of "attributes=FILE".
        callbacks: Instances of `Callback`, which are called at the end of each round and of the run.

    Returns:
        The content of metrics.json.
    """
    config = SimulationConfig.compose(overrides, data=data, attributes=attributes)
    return run_simulation(config, callbacks=callbacks).model_dump(mode="json")


def run_simulation(
    config: SimulationConfig, engine: Engine = ray_dispatch, callbacks: Sequence[Callback] = ()
) -> Metrics:
    settings, before = config.simulation, choose_start(config.run).trained_on
    check_sites_and_groups(config)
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
    assignment = assign(list(cohort.timelines), config, config.run)
    run_config, groups = checked_for(assignment, config.run), Groups.of(config, cohort.timelines, assignment)
    held_out = {name for site in run_config.hold_out for name in assignment[site]}
    trainees = {name: timeline for name, timeline in cohort.timelines.items() if name not in held_out}
    check_unseen(run_config, has_seen=any(map(before.includes, trainees.values())))
    sites = make_sites(list(cohort.timelines.values()), assignment, run_config, folder / SITES, settings.device)
    with engine(settings.ray, min(cores(), len(sites))) as dispatch:
        try:
            federate(run_config, sites, dispatch, folder)
        except NoUsablePatientError:
            raise NoUsablePatientError(cohort.left_out | left_out_at(sites)) from None
    if settings.data is None:
        for timeline in cohort.timelines.values():
            write_plain_table([timeline], folder / SYNTHETIC_COHORT / f"{timeline.patient}.csv")

    patients = {patient.name: patient for site in sites for patient in site.store(RUN).patients()}
    late = left_out_at(sites)
    warn_of_left_out(late)
    trained_on = before.plus(trainees.values())
    trained_on.write(folder)
    timelines = {name: timeline for name, timeline in cohort.timelines.items() if name not in late}
    # A coordinator's model is known only by its sites, so a simulation cannot tell whom it has seen.
    seen = SeenBefore(
        patients=sum(before.includes(timelines[name]) for name in trainees if name in timelines),
        is_complete=before.is_complete and not before.sites,
    )
    known = {
        "left_out": cohort.left_out | late,
        "seen_by_start": seen,
        "data_sha256": cohort_digest(timelines.values()),
    }
    metrics = Metrics.read(folder).model_copy(update=known)
    warn_of_start(metrics)
    warn_of_other_data(config.overrides, metrics.data_sha256)

    report_progress("Writing the report", 0)
    finishers = [(timeline, patients[name]) for name, timeline in timelines.items()]
    metrics, details, values = _gather(finishers, held_out, metrics, config, folder)
    not_new = sum(trained_on.includes(timelines[name]) for name in held_out if name in timelines)
    metrics = metrics.model_copy(update=run_tables(groups, values, held_out, not_new, metrics).fields())
    metrics.write(folder)
    write_report(folder, metrics, details, settings.out.resolve().name, datetime.now(UTC))
    if settings.sites:
        write_assignment(assignment, run_config.hold_out, metrics.synthetic, folder)
    report_progress("Writing the report", 1)
    return metrics


def _gather(
    finishers: Sequence[tuple[Timeline, PatientFolder]],
    held_out: Collection[str],
    metrics: Metrics,
    config: SimulationConfig,
    folder: Path,
) -> tuple[Metrics, list[PatientDetail], dict[str, Floats]]:
    """Collect what a real federation would leave at its sites. Only the last result covers the held-out patients."""
    make_folder(folder / "patients")
    model = load_model(folder)
    details, totals, values, scored = [], [], {}, metrics.scored

    def take(timeline: Timeline, patient: PatientFolder) -> pa.Table:
        personal = inheriting(load_model(stored := patient.personal_folder(model, config.run.seed)), model)
        save_model(personal, folder / "patients" / safe_name(patient.name))
        remove(stored)
        for warning in personal.fit_warnings():
            LOGGER.warning("%s: %s", patient.name, warning)
        table, own = read_predictions(patient.predictions_file), from_safetensors(patient.totals_file.read_bytes())
        values[patient.name] = own["performance"]
        if patient.name in held_out:
            return table
        details.append(PatientDetail.of(timeline, own, scored, table, patient.predictions_file, len(finishers)))
        if metrics.privacy.mode == "dp":
            totals.append(Sum(own, patients=1))
        return table

    write_predictions((take(*finisher) for finisher in finishers), folder / "predictions.parquet")
    if totals:
        sums = add_up(totals).arrays
        exact = further_figures(sums, len(totals), scored, metrics.alone)
        metrics = metrics.model_copy(update=exact | {"exact_scores": mean_scores(sums, len(totals), scored)})
    return metrics, details, values
