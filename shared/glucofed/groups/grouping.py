"""How patients are divided into groups. A request names every group, so no value of a site's table ever leaves it."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, suggest
from glucofed.records.attributes import SITE, Attributes, attribute_name, level_key
from glucofed.records.channels import Channel
from glucofed.records.spacing import interval_s
from glucofed.records.timeline import Timeline
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Mask

EVERYONE, OTHERS, OTHER_SITES = "everyone", "other or unknown", "other sites"
MAX_GROUPINGS, MAX_LEVELS = 12, 100
Level = Annotated[str, Field(min_length=1, max_length=80)]


class Grouping(Settings):
    """By `levels` of a text, or by bands of a number between `cuts`. A last group takes whoever fits no other."""

    attribute: str = Field(pattern=r"^\w{1,60}$")
    levels: tuple[Level, ...] = Field(default=(), max_length=MAX_LEVELS)
    cuts: tuple[float, ...] = Field(default=(), max_length=MAX_LEVELS - 1)

    @model_validator(mode="after")
    def _groups_are_distinct(self) -> Self:
        if len(self._places) < len(self.levels) or any(low >= high for low, high in pairwise(self.cuts)):
            raise ValueError(f"the groups of {self.attribute} must differ, and numbers must rise")
        if self.cuts and (self.levels or self.attribute == SITE):
            raise ValueError(f"{self.attribute} has names, and cannot be cut at numbers")
        return self

    @property
    def names(self) -> list[str]:
        if not self.cuts:
            return [*self.levels, OTHER_SITES if self.attribute == SITE else OTHERS]
        between = (f"{low:g} to under {high:g}" for low, high in pairwise(self.cuts))
        return [f"under {self.cuts[0]:g}", *between, f"{self.cuts[-1]:g} or more", OTHERS]

    def place(self, attributes: Attributes) -> int:
        """Of the patient's group among `names`."""
        value = attributes.get(self.attribute, "")
        if not self.cuts:
            return self._places.get(level_key(self.attribute, value), len(self.levels))
        number = _number(value)
        return len(self.cuts) + 1 if number is None else bisect_right(self.cuts, number)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {level_key(self.attribute, level): place for place, level in enumerate(self.levels)}


def _number(text: str) -> float | None:
    try:
        return float(text) if np.isfinite(float(text)) else None
    except ValueError:
        return None


STANDARD = {
    grouping.attribute: grouping
    for grouping in (
        # Its levels are the sites of the federation at hand.
        Grouping(attribute=SITE),
        Grouping(attribute="sex", levels=("female", "male")),
        Grouping(attribute="age_years", cuts=(18, 40, 65)),
        Grouping(attribute="diabetes_type", levels=("1", "2")),
        Grouping(attribute="therapy", levels=("injections", "pump", "closed_loop", "no_insulin")),
        Grouping(attribute="sensor_interval_min", cuts=(10,)),
        Grouping(attribute="logs_doses", levels=("yes", "no")),
    )
}


def derived_attributes(timeline: Timeline) -> dict[str, str]:
    interval_min = round(interval_s(timeline.glucose.time_s) / MINUTE_S)
    return {"sensor_interval_min": str(interval_min), "logs_doses": "yes" if logs_insulin(timeline) else "no"}


def logs_insulin(timeline: Timeline) -> bool:
    return any(timeline[channel].value.any() for channel in (Channel.BOLUS, Channel.BASAL, Channel.LONG_INSULIN))


def groupings(asked: Iterable[str], own: Sequence[Attributes] = ()) -> tuple[Grouping, ...]:
    """From texts such as `sex`, `age_years:30:50` or `ward:east:west`.

    Whoever holds the table passes it as `own`, and then need not name the levels of a further attribute.
    """
    found = tuple(_grouping(text, own) for text in dict.fromkeys(asked))
    names = [grouping.attribute for grouping in found]
    if len(names) > MAX_GROUPINGS or len({*names}) < len(names):
        raise GlucofedError(f"Group by at most {MAX_GROUPINGS} attributes, each once. These are: {', '.join(names)}.")
    return found


def _grouping(text: str, own: Sequence[Attributes]) -> Grouping:
    title, *given = map(str.strip, text.split(":"))
    attribute = attribute_name(title)
    standard, numbers = STANDARD.get(attribute), list(map(_number, given))
    if given:
        has_cuts = bool(standard.cuts) if standard else None not in numbers
        return Grouping.checked({"attribute": attribute, "cuts" if has_cuts else "levels": given}, "by.")
    values = sorted({attributes[attribute] for attributes in own if attribute in attributes})
    if standard and (standard.levels or standard.cuts or not values):
        return standard
    levels = {level_key(attribute, value): value for value in reversed(values)}
    if 0 < len(levels) <= MAX_LEVELS and (standard or None in map(_number, values)):
        return Grouping.checked({"attribute": attribute, "levels": sorted(levels.values())}, "by.")
    known = {*STANDARD, *(name for attributes in own for name in attributes)}
    hint = "" if attribute in known else f" {suggest(attribute, sorted(known))}"
    raise GlucofedError(f"Name the groups of '{title}', as {attribute}:A:B, or {attribute}:10:20 for bands.{hint}")


def spans(by: Sequence[Grouping]) -> list[slice]:
    """Where each grouping's groups stand among all of them. Everyone comes first."""
    return [slice(*ends) for ends in pairwise(accumulate((len(grouping.names) for grouping in by), initial=1))]


def group_names(by: Sequence[Grouping]) -> list[tuple[str, str]]:
    return [(EVERYONE, EVERYONE), *((grouping.attribute, name) for grouping in by for name in grouping.names)]


def memberships(by: Sequence[Grouping], patients: Sequence[Attributes]) -> Mask:
    """Patients by groups."""
    is_member = np.zeros((len(patients), len(group_names(by))), bool)
    is_member[:, 0] = True
    for grouping, span in zip(by, spans(by), strict=True):
        is_member[range(len(patients)), [span.start + grouping.place(attributes) for attributes in patients]] = True
    return is_member
