"""The patients of a simulation or a study."""

from concurrent.futures import Future
from threading import Thread

from glucofed.errors import NoUsablePatientError
from glucofed.records.cohort import Cohort, read_cohort
from glucofed.records.layout import cohort_layout
from glucofed.utils.progress import LOGGER, report_progress, warn_of_left_out
from glucofed_client.training.snapshot import usable
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.synthetic import generate_cohort


class BackgroundCohortReader:
    """Reads on a thread of its own, so that Ray can start meanwhile."""

    def __init__(self, config: SimulationConfig) -> None:
        self._config = config
        self._future: Future[Cohort] = Future()
        # An executor's thread would hold up the exit after Ctrl-C.
        Thread(target=self._read, daemon=True).start()

    def result(self) -> Cohort:
        return self._future.result()

    def patients_up_to(self, limit: int) -> int:
        """The number of patients, at most `limit`. This waits for the reader only if the files suggest fewer."""
        data = self._config.data
        expected = self._config.simulation.synthetic.patients or 0 if data is None else len(cohort_layout(data))
        return limit if expected >= max(limit, 2) else min(len(self.result().timelines), limit)

    def _read(self) -> None:
        try:
            self._future.set_result(usable_cohort(self._config))
        except BaseException as error:
            self._future.set_exception(error)


def usable_cohort(config: SimulationConfig) -> Cohort:
    """Patients with too little data are left out now, so that no round samples a site without data."""
    report_progress("Reading patients", 0)
    cohort = usable(_cohort(config))
    if not cohort.timelines:
        raise NoUsablePatientError(cohort.left_out)
    report_progress("Reading patients", 1, detail=f"({len(cohort.timelines)} usable)")
    warn_of_reading(cohort)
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
