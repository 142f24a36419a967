"""The site's own patients, as a run would take them: their Table 1, and the quality of their records."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from glucofed.clinical.glycaemia import MIN_DAYS, MIN_WEAR_PERCENT
from glucofed.groups.characteristics import CHARACTERISTICS, characteristics
from glucofed.groups.tables import Group, as_one_group
from glucofed.records.cohort import Cohort
from glucofed.records.quality import inspect
from glucofed.utils.arrays import Floats
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.training.snapshot import site_cohort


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
        everyone = as_one_group(CHARACTERISTICS, rows) if rows else None
        values = {measure.name: np.array([row[at, 0] for row in rows]) for at, measure in enumerate(CHARACTERISTICS)}
        return cls(cohort, everyone, values)

    def left_out(self) -> dict[str, str]:
        """The page does not name those who are excluded."""
        return {name: why for name, why in self.cohort.left_out.items() if self.cohort.causes.get(name) != "excluded"}

    def shortcomings(self) -> dict[str, list[str]]:
        """The patients who have each."""
        found = {
            f"Under {MIN_DAYS} days of record": self.values["days"] < MIN_DAYS,
            f"Sensor worn under {MIN_WEAR_PERCENT}% of the time": self.values["wear_percent"] < MIN_WEAR_PERCENT,
            "No insulin logged": self.values["logs_insulin_percent"] == 0,
            "No carbs logged": self.values["logs_carbs_percent"] == 0,
        }
        names = list(self.cohort.timelines)
        return {title: [names[at] for at in np.flatnonzero(has)] for title, has in found.items()}

    def warnings(self) -> dict[str, list[str]]:
        found = {name: inspect(timeline)["warnings"] for name, timeline in self.cohort.timelines.items()}
        return {name: warnings for name, warnings in found.items() if warnings}
