"""How well a table of attributes fits a cohort, so that nobody lands in "other or unknown" unnoticed."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from glucofed.errors import some_of
from glucofed.groups.grouping import OTHERS, STANDARD
from glucofed.records.attribute_table import AttributeTable
from glucofed.records.cohort import Cohort


@dataclass(frozen=True)
class AttributeCoverage:
    """Of the usable patients."""

    matched: int
    without_row: list[str]
    # The ids of rows. One that belongs to a patient who is left out is not among them.
    without_patient: list[str]
    # Such as `0012` and `12`, where the table has only one of them.
    sharing_a_row: list[str]
    # How many patients have a value, by attribute.
    known: dict[str, int]
    # The values that fall in no standard group, by attribute.
    ungrouped: dict[str, list[str]]

    def summary(self) -> str:
        known = some_of([f"{attribute} for {count}" for attribute, count in self.known.items()])
        matched = f"Patients with a row of attributes: {self.matched} of {self.matched + len(self.without_row)}."
        return f"{matched} Known: {known}." if known else matched

    def warnings(self) -> Iterator[str]:
        if self.without_row:
            yield f"Patients without a row, who count as '{OTHERS}': {some_of(self.without_row)}."
        if self.without_patient:
            yield f"Rows whose id is no patient's: {some_of(self.without_patient)}."
        if self.sharing_a_row:
            yield f"These patients match the same row. Give each their own: {some_of(self.sharing_a_row)}."
        for attribute, values in self.ungrouped.items():
            levels = ", ".join(STANDARD[attribute].levels)
            yield f"Values of {attribute} that fall in no standard group ({levels}): {some_of(values)}."


def attribute_coverage(table: AttributeTable, cohort: Cohort, excluded: Sequence[str] = ()) -> AttributeCoverage:
    rows = {patient: table.row_of(patient) for patient in cohort.timelines if patient not in excluded}
    uses = Counter(map(table.row_of, {*cohort.timelines, *cohort.left_out}))
    own = [table[row] for row in rows.values() if row]
    ungrouped = {
        attribute: sorted(
            {row[attribute] for row in own if attribute in row and grouping.names[grouping.place(row)] == OTHERS}
        )
        for attribute, grouping in STANDARD.items()
        if grouping.levels
    }
    return AttributeCoverage(
        matched=len(own),
        without_row=[patient for patient, row in rows.items() if not row],
        without_patient=[row for row in table if row not in uses],
        sharing_a_row=[patient for patient, row in rows.items() if row and uses[row] > 1],
        known=dict(Counter(attribute for values in own for attribute in values)),
        ungrouped={attribute: values for attribute, values in ungrouped.items() if values},
    )
