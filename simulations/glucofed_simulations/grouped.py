"""Results by site and by subgroup. Here all patients are at hand, so the tables come from their own figures."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from glucofed.groups.cohort_tables import known_groupings
from glucofed.groups.grouping import EVERYONE, MAX_LEVELS, Grouping, derived_attributes, groupings
from glucofed.groups.measures import Measure
from glucofed.groups.performance import PERFORMANCE
from glucofed.groups.suppression import MIN_PEOPLE
from glucofed.groups.tables import GroupName, GroupTables, pooled_tables, without_unknown
from glucofed.metrics import Metrics
from glucofed.records.attributes import SITE, Attributes, attribute_name, level_key
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Floats
from glucofed.utils.progress import LOGGER
from glucofed_simulations.assignment import Assignment
from glucofed_simulations.config import SimulationConfig


@dataclass(frozen=True)
class Groups:
    by: tuple[Grouping, ...]
    # By the patient's id, with the derived ones.
    attributes: Mapping[str, Attributes]
    is_asked_by_name: bool
    notes: list[str]

    @classmethod
    def of(cls, config: SimulationConfig, timelines: Mapping[str, Timeline], sites: Assignment) -> Self:
        """Without the setting `sites`, a patient's site is the one that their attributes name."""
        own = {name: {**config.attributes.get(name, {}), **derived_attributes(timelines[name])} for name in timelines}
        for site, members in sites.items() if config.simulation.sites else ():
            for name in members:
                own[name][SITE] = site
        rows = list(own.values())
        asked = possible_tables(config.run.asked_by, rows)
        notes = [f"There is no table by site, since there are over {MAX_LEVELS} sites."]
        if config.run.by is None:
            by = groupings([name for name in asked if any(name in row for row in rows)], rows)
        else:
            by = known_groupings(asked, rows)
        return cls(by, own, config.run.by is not None, notes if len(asked) < len(config.run.asked_by) else [])

    def tables(self, measures: Sequence[Measure], values: Mapping[str, Floats]) -> GroupTables:
        """Of the patients in `values`."""
        return self._pooled(measures, values).model_copy(update={"group_notes": self.notes})

    def held_out_tables(self, measures: Sequence[Measure], values: Mapping[str, Floats]) -> GroupTables:
        if len(values) >= MIN_PEOPLE:
            return self._pooled(measures, values)
        return GroupTables(
            suppressed=[GroupName(by=EVERYONE, group=EVERYONE)],
            group_notes=[f"The held-out sites have under {MIN_PEOPLE} patients, so their scores are suppressed."],
        )

    def _pooled(self, measures: Sequence[Measure], values: Mapping[str, Floats]) -> GroupTables:
        rows = [self.attributes[name] for name in values]
        by = [_among(grouping, rows) if grouping.attribute == SITE else grouping for grouping in self.by]
        tables = pooled_tables(by, measures, rows, list(values.values()))
        return tables if self.is_asked_by_name else without_unknown(tables)


def run_tables(
    groups: Groups, values: Mapping[str, Floats], held_out: Collection[str], not_new: int, metrics: Metrics
) -> GroupTables:
    """`not_new` counts the held-out patients whose records the model has learnt from all the same."""
    tables = groups.tables(PERFORMANCE, {name: values[name] for name in values if name not in held_out})
    if held_out:
        apart = {name: values[name] for name in values if name in held_out}
        tables = tables.with_held_out(groups.held_out_tables(PERFORMANCE, apart))
    notes = ["The groups have no noise, and the privacy guarantee does not cover them."] * (
        metrics.privacy.mode == "dp"
    )
    if not_new:
        notes.append(
            f"The model has learnt from the records of {not_new} of the held-out patients, through its start or "
            "through a copy at another site. That flatters their scores. Give start=random, or remove the copies."
        )
        LOGGER.warning("%s", notes[-1])
    return tables.model_copy(update={"group_notes": [*tables.group_notes, *notes]})


def possible_tables(asked: Sequence[str], rows: Sequence[Attributes]) -> list[str]:
    has_too_many = len({level_key(SITE, row[SITE]) for row in rows if SITE in row}) > MAX_LEVELS
    return [text for text in asked if not (has_too_many and ":" not in text and attribute_name(text) == SITE)]


def _among(sites: Grouping, rows: Sequence[Attributes]) -> Grouping:
    """A held-out site is no row of the others' table, nor the reverse."""
    places = set(map(sites.place, rows))
    return Grouping(attribute=SITE, levels=tuple(name for place, name in enumerate(sites.levels) if place in places))
