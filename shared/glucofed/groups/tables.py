"""The groups that are reported: from a federation's sums, or from patients who are all in one place."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.groups.grouping import EVERYONE, OTHER_SITES, OTHERS, Grouping, group_names, memberships, spans
from glucofed.groups.measures import (
    SURE_SDS,
    Measure,
    Summary,
    noise_bounds,
    noised_summaries,
    patient_sums,
    summaries,
)
from glucofed.groups.suppression import MIN_PEOPLE, shown_groups
from glucofed.privacy.sums import Sum, add_up
from glucofed.records.attributes import SITE, Attributes
from glucofed.utils.arrays import Arrays, Floats

HELD_OUT = "held_out"
SUPPRESSION_NOTE = (
    f"A group is suppressed if it has under {MIN_PEOPLE} people, or would reveal so few by subtraction, within its "
    "table or from another one, even an earlier one."
)


class GroupName(Settings):
    by: str
    group: str
    # Whether its sites had no part in training the model.
    held_out: bool = False


class Group(GroupName):
    patients: int
    measures: dict[str, Summary] = Field(max_length=100)


class GroupTables(Settings):
    """Everyone comes first. A suppressed group may also be empty, since telling the two apart would reveal people."""

    groups: list[Group] = Field(default_factory=list)
    suppressed: list[GroupName] = Field(default_factory=list)
    # In sentences, why sites or whole tables are missing.
    group_notes: list[str] = Field(default_factory=list)

    def fields(self) -> dict[str, Any]:
        """For a record that has these fields among its own."""
        return {name: getattr(self, name) for name in GroupTables.model_fields}

    def with_held_out(self, apart: "GroupTables") -> Self:
        """Their groups follow these, under `held_out`, `site` and such names as `held_out_sex`."""

        def renamed(name: GroupName) -> GroupName:
            by = {EVERYONE: HELD_OUT, SITE: SITE}.get(name.by, f"{HELD_OUT}_{name.by}")
            group = "other held-out sites" if name.group == OTHER_SITES else name.group
            return name.model_copy(update={"by": by, "group": group, "held_out": True})

        return self.model_copy(
            update={
                "groups": [*self.groups, *map(renamed, apart.groups)],
                "suppressed": [*self.suppressed, *map(renamed, apart.suppressed)],
                "group_notes": [*self.group_notes, *apart.group_notes],
            }
        )


def pooled_tables(
    by: Sequence[Grouping], measures: Sequence[Measure], attributes: Sequence[Attributes], values: Sequence[Floats]
) -> GroupTables:
    """What a federation of these patients would report. Whoever holds them all is shown everyone, however few."""
    is_member = memberships(by, attributes)
    if by:
        is_member &= shown_groups((is_member.T.astype(float) @ is_member).astype(np.int64), spans(by))
    own = zip(values, is_member, strict=True)
    return exact_tables(by, measures, add_up(Sum(patient_sums(measures, *pair), 1) for pair in own).arrays)


def as_one_group(measures: Sequence[Measure], values: Sequence[Floats]) -> Group:
    return pooled_tables((), measures, [{}] * len(values), values).groups[0]


def exact_tables(by: Sequence[Grouping], measures: Sequence[Measure], total: Arrays) -> GroupTables:
    """The sums of a suppressed group are zero."""
    sizes = total["members"].round().astype(int)
    found = {
        place: (size, summaries(measures, total["moments"][place], total["bins"][place]))
        for place, size in enumerate(sizes)
        if size
    }
    return _tables(by, found, [span for span in spans(by) if sizes[span].sum() < sizes[0]])


def noised_tables(by: Sequence[Grouping], measures: Sequence[Measure], total: Arrays, noise_sd: float) -> GroupTables:
    """The noise protects small groups, so all are sent. Those that it would swamp are left out here."""
    bounds = noise_bounds(measures, len(total["members"]), 1 + len(by))
    count_scale, terms_scale = (float(bounds[name].scale) for name in ("members", "terms"))
    sizes, count_sd = (total["members"] * count_scale).clip(min=1), noise_sd * count_scale
    found = {
        place: (round(size), noised_summaries(measures, terms * terms_scale, noise_sd * terms_scale, size, count_sd))
        for place, (size, terms) in enumerate(zip(sizes, total["terms"], strict=True))
        if not place or size - SURE_SDS * count_sd >= MIN_PEOPLE
    }
    return _tables(by, found, spans(by))


def _tables(
    by: Sequence[Grouping], found: dict[int, tuple[int, dict[str, Summary]]], incomplete: Sequence[slice]
) -> GroupTables:
    names = [{"by": attribute, "group": name} for attribute, name in group_names(by)]
    hidden = [place for span in incomplete for place in range(span.start, span.stop) if place not in found]
    return GroupTables(
        groups=[
            Group.checked(names[place] | {"patients": size, "measures": own}) for place, (size, own) in found.items()
        ],
        suppressed=[GroupName.checked(names[place]) for place in hidden],
    )


def without_unknown(tables: GroupTables) -> GroupTables:
    """Of tables that nobody asked for by name, leave out those whose attribute no patient has."""
    everyone = tables.groups[0].patients if tables.groups else 0
    known = [group for group in tables.groups if group.group not in (OTHERS, OTHER_SITES) or group.patients < everyone]
    return tables.model_copy(update={"groups": known})
