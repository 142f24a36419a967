"""Who of a cohort can take part in a run."""

from glucofed.errors import GlucofedError
from glucofed.features.split import split_in_time
from glucofed.records.cohort import Cohort
from glucofed.records.overlap import copies


def usable(cohort: Cohort) -> Cohort:
    """Leave out the patients who have too little data, and then each second record of the same person."""
    too_short = {}
    for name, timeline in cohort.timelines.items():
        try:
            split_in_time(timeline)
        except GlucofedError as error:
            too_short[name] = str(error)
    cohort = cohort.without(too_short)
    return cohort.without(copies(cohort.timelines), "duplicate")
