"""The patients of a simulation or a study."""

from glucofed.errors import NoUsablePatientError, some_of
from glucofed.features.usable import usable
from glucofed.records.cohort import Cohort, read_cohort
from glucofed.utils.progress import LOGGER, report_progress, warn_of_left_out
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.synthetic import generate_cohort


def usable_cohort(config: SimulationConfig) -> Cohort:
    """Patients with too little data are left out now, so that no round samples a site without data."""
    report_progress("Reading patients", 0)
    cohort = usable(_cohort(config))
    if not cohort.timelines:
        raise NoUsablePatientError(cohort.left_out)
    report_progress("Reading patients", 1, detail=f"({len(cohort.timelines)} usable)")
    warn_of_reading(cohort)
    unlisted = [name for name in cohort.timelines if name not in config.attributes]
    if unlisted and config.attribute_table is not None and config.simulation.sites != "site":
        LOGGER.warning("The attributes have no row for %s. Check the ids under `patient`.", some_of(unlisted))
    return cohort


def warn_of_reading(cohort: Cohort) -> None:
    for note in (note for timeline in cohort.timelines.values() for note in timeline.notes if note.is_warning):
        LOGGER.warning("%s", note)
    warn_of_left_out(cohort.left_out)


def _cohort(config: SimulationConfig) -> Cohort:
    settings = config.simulation
    if config.data is not None:
        return read_cohort(config.data, **settings.model_dump(include={"timezone", "date_order", "units", "columns"}))
    assert settings.synthetic.patients is not None
    timelines = generate_cohort(settings.synthetic.patients, settings.synthetic.days, config.run.seed)
    return Cohort({timeline.patient: timeline for timeline in timelines})
