"""What `study loso` finds by site and by subgroup."""

from dataclasses import replace
from typing import Literal

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field

from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN
from glucofed.groups.performance import PERFORMANCE
from glucofed.groups.tables import Group, GroupTables, as_one_group
from glucofed.records.attributes import SITE
from glucofed.reports.figure import WIDTH_INCHES
from glucofed.reports.findings import ResultTable
from glucofed.reports.group_charts import forests
from glucofed.reports.group_words import group_label, heading, missing_groups, tidy_groups, with_interval
from glucofed.utils.arrays import Floats
from glucofed_simulations.assignment import Assignment
from glucofed_simulations.studies.core.comparison import ComparisonFindings
from glucofed_simulations.studies.core.results import OWN_ARX, PERSISTENCE, Contender, Results

TITLES = {
    "rmse_mg_dl": "Fine-tuned",
    "untouched_rmse_mg_dl": "Untouched",
    "persistence_rmse_mg_dl": "Persistence",
    "gain_mg_dl": "Gain over own ARX",
}
CHARTED = {
    "untouched_rmse_mg_dl": f"Untouched RMSE at {HEADLINE_HORIZON_MIN} min, mg/dL",
    "gain_mg_dl": f"Gain of the fine-tuned model over own ARX at {HEADLINE_HORIZON_MIN} min, mg/dL",
}
MEASURES = [measure for measure in PERFORMANCE if measure.name in TITLES]


def patient_values(results: Results, shared: Contender, personal: Contender) -> dict[str, Floats]:
    """In the order of `MEASURES`. A patient without a test reading at that horizon has none."""
    tuned, untouched, persistence, own_arx = (
        results.by_patient(entry, HEADLINE_HORIZON_MIN) for entry in (personal, shared, PERSISTENCE, OWN_ARX)
    )
    rows = zip(results.patients, np.column_stack([tuned, untouched, persistence, own_arx - tuned]), strict=True)
    return {name: np.column_stack([row, np.ones(len(row))]) for name, row in rows if np.isfinite(row).all()}


def site_results(sites: Assignment, values: dict[str, Floats]) -> list[Group]:
    """No site is too small for this, since the study's folder has each patient's scores anyway."""
    scored = {site: [values[name] for name in members if name in values] for site, members in sites.items()}
    return [
        as_one_group(MEASURES, own).model_copy(update={"by": SITE, "group": site, "held_out": True})
        for site, own in scored.items()
        if own
    ]


class LosoFindings(ComparisonFindings, GroupTables):
    leave_out: Literal["patient", "site"]
    # Each site that was left out.
    by_site: list[Group] = Field(default_factory=list)

    def tables(self) -> list[ResultTable]:
        about = f"RMSE at {HEADLINE_HORIZON_MIN} minutes in mg/dL, with its 95% interval over patients"
        header = ["Patients", *TITLES.values()]
        sites = [[site.group, *_cells(site)] for site in self.by_site]
        groups = [[f"{heading(group)}: {group_label(group)}", *_cells(group)] for group in self.groups[1:]]
        tables = [
            ResultTable("by-site", f"Each site when it was left out: {about}", ["Site", *header], sites),
            *super().tables(),
            ResultTable("by-group", f"By group: {about}", ["Group", *header], groups, "folded"),
            tidy_groups(self),
        ]
        return [table for table in tables if table.rows]

    def method(self) -> list[str]:
        missing = missing_groups(self, has_noise=False)
        return [*super().method(), *[" ".join(missing)] * bool(missing)]

    def charts(self) -> dict[str, Figure]:
        shown = {
            f"{CHARTED[measure.name]}, by site. The first table has the figures.": replace(
                measure, title=CHARTED[measure.name]
            )
            for measure in MEASURES
            if self.by_site and measure.name in CHARTED
        }
        figures = forests(GroupTables(groups=[*self.groups[:1], *self.by_site]), shown)
        for figure in figures.values():
            figure.set_figwidth(WIDTH_INCHES)
        return figures | super().charts()


def _cells(group: Group) -> list[str]:
    return [str(group.patients), *(with_interval(group, measure) for measure in MEASURES)]
