"""Table 1 as a paper sets it: a column for each group, and rows for each characteristic."""

from collections.abc import Iterator, Sequence

from glucofed.groups.characteristics import CHARACTERISTICS
from glucofed.groups.description import Description
from glucofed.groups.grouping import EVERYONE
from glucofed.groups.measures import Measure
from glucofed.groups.tables import Group
from glucofed.records.left_out import LEFT_OUT
from glucofed.reports.cells import MISSING
from glucofed.reports.findings import ResultTable
from glucofed.reports.group_words import group_label, heading, missing_groups, summary_of, under_headings

CAPTION = "Mean (SD) over people"
MAX_COLUMNS, GAP_COLUMNS = 120, 3
MEDIAN, INTERVAL = "  median [Q1, Q3]", "  95% interval"


def table_one(description: Description) -> ResultTable:
    """With all groups side by side."""
    groups = description.groups
    titles = ["Everyone" if group.by == EVERYONE else f"{heading(group)}: {group_label(group)}" for group in groups]
    header = [f"Characteristic, as {CAPTION[0].lower()}{CAPTION[1:]}", *titles]
    return ResultTable("table-1", CAPTION, header, list(_rows(groups, has_noise(description))), shown="file")


def table_one_blocks(description: Description) -> Iterator[ResultTable]:
    """The same in a block for each attribute, or in several if its groups do not fit a terminal."""
    for title, groups in under_headings(description.groups).items():
        while groups:
            count = 1
            while count < len(groups) and _width(_block(description, title, groups[: count + 1])) <= MAX_COLUMNS:
                count += 1
            yield _block(description, title, groups[:count])
            groups = groups[count:]


def description_title(description: Description) -> str:
    if not description.groups:
        return "Nobody could be described"
    count, sites = description.groups[0].patients, len(description.sites)
    people = f"{'about ' * has_noise(description)}{count:,} {'synthetic ' * description.synthetic}"
    where = f" at {sites} site{'s' * (sites > 1)}" * bool(sites)
    return f"Table 1: {people}{'person' if count == 1 else 'people'}{where}"


def description_notes(description: Description) -> list[str]:
    notes = missing_groups(description, has_noise(description))
    if description.left_out is not None:
        causes = [f"  {LEFT_OUT[cause]}: {count:,}" for cause, count in description.left_out.items() if count]
        total = sum(description.left_out.values())
        notes += [f"Records left out: {total:,}", *causes] if total else ["No record was left out."]
    if description.privacy is not None and has_noise(description):
        notes.append(
            f"Differential privacy: this spent epsilon {description.privacy.epsilon:g} at delta "
            f"{description.privacy.delta:g} of each patient's privacy. All figures carry noise, and counts of people "
            "are estimates. Quartiles, some characteristics and the records left out are not known."
        )
    else:
        notes.append("Quartiles come from binned counts, so they are close but not exact.")
    return notes + [f"Sites: {', '.join(description.sites)}."] * bool(description.sites)


def has_noise(description: Description) -> bool:
    return description.privacy is not None and description.privacy.mode == "dp"


def _block(description: Description, title: str, groups: Sequence[Group]) -> ResultTable:
    header = ["" if groups[0].by == EVERYONE else title, *map(group_label, groups)]
    return ResultTable("table-1", CAPTION, header, list(_rows(groups, has_noise(description))))


def _width(table: ResultTable) -> int:
    columns = zip(table.header, *table.rows, strict=True)
    return sum(max(map(len, column)) + GAP_COLUMNS for column in columns) - GAP_COLUMNS


def _rows(groups: Sequence[Group], is_noised: bool) -> Iterator[list[str]]:
    yield ["People, estimated" if is_noised else "People", *(str(group.patients) for group in groups)]
    for measure in CHARACTERISTICS:
        cells = [_cells(group, measure) for group in groups]
        for title in (measure.title, INTERVAL if is_noised else MEDIAN):
            if any(title in own for own in cells):
                yield [title, *(own.get(title, MISSING) for own in cells)]


def _cells(group: Group, measure: Measure) -> dict[str, str]:
    """By the title of their row."""
    known = {
        name: f"{figure:z.{measure.decimals}f}" for name, figure in summary_of(group, measure) if figure is not None
    }
    forms = [
        (measure.title, "{mean}", {"mean"}),
        (measure.title, "{mean} ({sd})", {"mean", "sd"}),
        (MEDIAN, "{median} [{q1}, {q3}]", {"median", "q1", "q3"}),
        (INTERVAL, "{lower} to {upper}", {"lower", "upper"}),
    ]
    return {title: form.format(**known) for title, form, needed in forms if needed <= known.keys()}
