"""Table 1 of the patients in files."""

from collections.abc import Mapping, Sequence
from typing import Any

from glucofed.features.usable import usable
from glucofed.groups.cohort_tables import describe_cohort
from glucofed.groups.description import Description
from glucofed.groups.grouping import STANDARD
from glucofed.records.attribute_table import read_attributes
from glucofed.records.cohort import CohortReader
from glucofed.records.layout import Data
from glucofed.records.options import ReadOptions
from glucofed.utils.progress import LOGGER, warn_of_left_out


def describe(
    *paths: Data,
    attributes: Data | None = None,
    by: str | Sequence[str] | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Describe the usable patients of a cohort in a paper's Table 1, as `glucofed describe` does.

    Args:
        *paths: The cohort, as for `read_cohort`.
        attributes: A file or DataFrame with a row for each `patient`, and columns such as `sex` and `age_years`.
        by: The attributes to group by, as ["sex", "age_years:30:50"]. By default, the standard ones in `attributes`.
        timezone: The patients' time zone, as "Europe/London", for files that do not state it.
        date_order: "day-first" or "month-first", for files whose dates could be either.
        units: "mg/dL" or "mmol/L", for files that do not state the unit of glucose.
        columns: Which column holds which kind of record, as {"glucose": "Value"}, for an unknown layout.

    Returns:
        The content of description.json. Its "groups" begin with everyone.
    """
    options = ReadOptions.parse(timezone, date_order, units, columns, False)
    return describe_files(paths, attributes, [by] if isinstance(by, str) else by, options).model_dump(mode="json")


def describe_files(
    paths: Sequence[Data], attributes: Data | None, by: Sequence[str] | None, options: ReadOptions
) -> Description:
    table = {} if attributes is None else read_attributes(attributes)
    cohort = usable(CohortReader(options).read_cohort(paths))
    own = [table[patient] for patient in cohort.timelines if patient in table]
    if attributes is not None and len(own) < len(cohort.timelines):
        counts = len(cohort.timelines) - len(own), len(cohort.timelines)
        LOGGER.warning("The attributes have no row for %d of the %d patients. Check the ids under `patient`.", *counts)
    standard = [name for name in STANDARD if any(name in row for row in own)]
    description = describe_cohort(cohort, standard if by is None else by, table)
    warn_of_left_out(cohort.left_out)
    return description
