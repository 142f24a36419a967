"""The patients of a simulation or a study."""

from glucofed.errors import NoUsablePatientError
from glucofed.progress import LOGGER, report_progress
from glucofed.records.cohort import Cohort, read_cohort
from glucofed_client.snapshot import usable
from glucofed_simulations.config import SimulationSettings
from glucofed_simulations.synthetic import generate_cohort


def usable_cohort(settings: SimulationSettings, seed: int) -> Cohort:
    """Finding the patients with too little data now spares starting Ray for nobody, and sampling empty nodes."""
    report_progress("Reading patients", 0)
    cohort = usable(_cohort(settings, seed))
    if not cohort.timelines:
        raise NoUsablePatientError(cohort.left_out)
    report_progress("Reading patients", 1, detail=f"({len(cohort.timelines)} usable)")
    for note in (note for timeline in cohort.timelines.values() for note in timeline.notes if note.action == "warning"):
        LOGGER.warning("%s", note)
    warn_of_left_out(cohort.left_out)
    return cohort


def warn_of_left_out(left_out: dict[str, str]) -> None:
    for name, reason in left_out.items():
        LOGGER.warning("Left out %s: %s", name, reason)


def _cohort(settings: SimulationSettings, seed: int) -> Cohort:
    if settings.data is not None:
        return read_cohort(settings.data, **settings.model_dump(include={"timezone", "date_order", "units", "columns"}))
    assert settings.synthetic.patients is not None
    timelines = generate_cohort(settings.synthetic.patients, settings.synthetic.days, seed)
    return Cohort({timeline.patient: timeline for timeline in timelines})
