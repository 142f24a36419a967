"""The same tables as a federation's, of patients who are all in one place."""

from collections.abc import Mapping, Sequence

from glucofed.errors import GlucofedError, NoUsablePatientError
from glucofed.groups.characteristics import CHARACTERISTICS, characteristics
from glucofed.groups.description import Description
from glucofed.groups.grouping import Grouping, derived_attributes, groupings
from glucofed.groups.tables import pooled_tables
from glucofed.records.attributes import Attributes
from glucofed.records.cohort import Cohort
from glucofed.records.digest import cohort_digest


def describe_cohort(cohort: Cohort, by: Sequence[str], attributes: Mapping[str, Attributes]) -> Description:
    """Of its usable patients. `attributes` are by their ids."""
    timelines = cohort.timelines.values()
    if not timelines:
        raise NoUsablePatientError(cohort.left_out)
    own = [{**attributes.get(timeline.patient, {}), **derived_attributes(timeline)} for timeline in timelines]
    tables = pooled_tables(known_groupings(by, own), CHARACTERISTICS, own, list(map(characteristics, timelines)))
    return Description(
        **tables.fields(),
        synthetic=any(timeline.synthetic for timeline in timelines),
        left_out=cohort.left_out_counts(),
        data_sha256=cohort_digest(timelines),
    )


def known_groupings(by: Sequence[str], own: Sequence[Attributes]) -> tuple[Grouping, ...]:
    asked = groupings(by, own)
    for attribute in (grouping.attribute for grouping in asked):
        if not any(attribute in attributes for attributes in own):
            raise GlucofedError(f"No patient has a value of {attribute}. Give a table of attributes with that column.")
    return asked
