"""How the commands read patients, and the warnings that they print."""

from collections.abc import Sequence
from pathlib import Path

from glucofed.errors import NoUsablePatientError
from glucofed.models.base import Forecaster, LocalForecaster
from glucofed.records.cohort import Cohort, CohortReader
from glucofed.records.options import ReadOptions
from glucofed.records.quality import brief_notes
from glucofed.records.timeline import Timeline
from glucofed.utils.terminal import warn


def read_one(paths: Sequence[Path], patient: str | None, options: ReadOptions) -> Timeline:
    return CohortReader(options).read_patient(paths, patient)


def read(paths: Sequence[Path], cohort: bool, patient: str | None, options: ReadOptions) -> Cohort:
    """Read one patient or a cohort. The result always has at least one patient."""
    if not cohort or patient is not None:
        timeline = read_one(paths, patient, options)
        return Cohort({timeline.patient: timeline})
    found = CohortReader(options).read_cohort(paths)
    if not found.timelines:
        raise NoUsablePatientError(found.left_out)
    return found


def warn_of_notes(timeline: Timeline) -> None:
    for warning in brief_notes(timeline):
        warn(warning)


def warn_of_model(model: Forecaster) -> None:
    if model.variant == "global" and isinstance(model, LocalForecaster):
        warn(f"{model.name} does not federate, so its global model has learnt nothing. Use a run's patients/<id>/.")
    for warning in model.fit_warnings():
        warn(warning)
