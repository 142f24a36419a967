"""What groups are called, their figures as cells, and the sentences that say which are missing."""

from collections.abc import Iterable
from typing import TypeVar

from glucofed.groups.grouping import EVERYONE
from glucofed.groups.measures import Measure, Summary
from glucofed.groups.tables import HELD_OUT, SUPPRESSION_NOTE, Group, GroupName, GroupTables
from glucofed.records.attributes import SITE
from glucofed.reports.cells import Cell, cell
from glucofed.reports.findings import ResultTable

TITLES = {"age_years": "age, years", "sensor_interval_min": "sensor interval, min"}
MAX_NAMED_GROUPS = 6
Named = TypeVar("Named", bound=GroupName)


def heading(name: GroupName) -> str:
    """Of the table that the group is in."""
    attribute = name.by.removeprefix(f"{HELD_OUT}_") if name.held_out else name.by
    words = TITLES.get(attribute, attribute.replace("_", " "))
    if not name.held_out:
        return words.capitalize()
    return "Held-out sites" if attribute in (HELD_OUT, SITE) else f"Held out, by {words}"


def group_label(name: GroupName) -> str:
    if name.by == HELD_OUT and name.held_out:
        return "all together"
    return name.group if name.by == SITE else name.group.replace("_", " ")


def under_headings(groups: Iterable[Named]) -> dict[str, list[Named]]:
    found: dict[str, list[Named]] = {}
    for group in groups:
        found.setdefault(heading(group), []).append(group)
    return found


def everyone(tables: GroupTables) -> Group | None:
    return next((group for group in tables.groups if group.by == EVERYONE), None)


def summary_of(group: Group, measure: Measure) -> Summary:
    return group.measures.get(measure.name, Summary())


def with_interval(group: Group, measure: Measure) -> Cell:
    found, form = summary_of(group, measure), f"z.{measure.decimals}f"
    interval = "" if found.lower is None or found.upper is None else f" ({found.lower:{form}} to {found.upper:{form}})"
    return cell(f"{{:{form}}}{interval}", found.mean, lower=found.lower, upper=found.upper)


def missing_groups(tables: GroupTables, has_noise: bool) -> list[str]:
    """A line for each attribute with suppressed groups, the rule, and then the other notes."""
    lines = []
    for title, groups in under_headings(tables.suppressed).items():
        names, more = map(group_label, groups[:MAX_NAMED_GROUPS]), len(groups) - MAX_NAMED_GROUPS
        lines.append(f"Suppressed ({title.lower()}): {'; '.join(names)}{f'; and {more} more' * (more > 0)}.")
    noise = " With noise, so is one that may be that small." * has_noise
    rule = [f"{SUPPRESSION_NOTE}{noise} It may also be empty."] if lines else []
    return [*lines, *rule, *tables.group_notes]


def tidy_groups(tables: GroupTables) -> ResultTable:
    rows = [
        [
            *(group.by, group.group, str(group.held_out), str(group.patients), name),
            *(cell("{}", figure) for _, figure in summary),
        ]
        for group in tables.groups
        for name, summary in group.measures.items()
    ]
    header = ["by", "group", "held_out", "patients", "measure", *Summary.model_fields]
    return ResultTable("groups", "Every measure of every group", header, rows, shown="file")
