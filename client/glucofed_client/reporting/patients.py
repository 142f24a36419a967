"""The site's own patients, as a run would take them: their Table 1, and the quality of their records."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from glucofed.groups.characteristics import CHARACTERISTICS, characteristics
from glucofed.groups.tables import Group, pooled_tables
from glucofed.records.cohort import Cohort
from glucofed.records.quality import inspect
from glucofed.utils.arrays import Floats
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.training.snapshot import site_cohort

# What the consensus on CGM metrics asks of a record (Battelino et al. 2019).
ENOUGH_DAYS, ENOUGH_WEAR_PERCENT = 14, 70


@dataclass(frozen=True, eq=False)
class OwnPatients:
    # Those whom the policy excludes are left out in it.
    cohort: Cohort
    # None if nobody is usable.
    everyone: Group | None
    # Each patient's value, by the name of the measure.
    values: dict[str, Floats]

    @classmethod
    def of(cls, site: SiteFolder) -> Self:
        excluded, read = site.policy().excluded_patients, site_cohort(site, site.membership())
        # An exclusion outranks any other cause.
        cohort = replace(read, left_out={name: why for name, why in read.left_out.items() if name not in excluded})
        cohort = cohort.without(dict.fromkeys({*read.timelines, *read.left_out} & {*excluded}, ""), "excluded")
        rows = list(map(characteristics, cohort.timelines.values()))
        everyone = pooled_tables((), CHARACTERISTICS, [{}] * len(rows), rows).groups[0] if rows else None
        values = {measure.name: np.array([row[at, 0] for row in rows]) for at, measure in enumerate(CHARACTERISTICS)}
        return cls(cohort, everyone, values)

    def left_out(self) -> dict[str, str]:
        """The page does not name those who are excluded."""
        return {name: why for name, why in self.cohort.left_out.items() if self.cohort.causes.get(name) != "excluded"}

    def shortcomings(self) -> dict[str, list[str]]:
        """The patients who have each."""
        found = {
            f"Under {ENOUGH_DAYS} days of record": self.values["days"] < ENOUGH_DAYS,
            f"Sensor worn under {ENOUGH_WEAR_PERCENT}% of the time": self.values["wear_percent"] < ENOUGH_WEAR_PERCENT,
            "No insulin logged": self.values["logs_insulin_percent"] == 0,
            "No carbs logged": self.values["logs_carbs_percent"] == 0,
        }
        names = list(self.cohort.timelines)
        return {title: [names[at] for at in np.flatnonzero(has)] for title, has in found.items()}

    def warnings(self) -> dict[str, list[str]]:
        found = {name: inspect(timeline)["warnings"] for name, timeline in self.cohort.timelines.items()}
        return {name: warnings for name, warnings in found.items() if warnings}
