"""The requests for tables by group. The sites decide among themselves which groups are large enough to be summed."""

import math
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from glucofed.groups.characteristics import CHARACTERISTICS
from glucofed.groups.grouping import MAX_GROUPINGS, Grouping, group_names
from glucofed.groups.measures import Measure, noise_bounds, sum_shapes
from glucofed.groups.performance import PERFORMANCE
from glucofed.groups.suppression import MIN_PEOPLE
from glucofed.groups.tables import Group
from glucofed.models.base import Forecaster
from glucofed.models.bound import Bound
from glucofed.privacy.masking import COUNT_BYTES, SEALED_KEY_BYTES, TAG_BYTES
from glucofed.protocol.requests.base import AggregateRequest, Noise, Request
from glucofed.records.attributes import SITE
from glucofed.records.digest import DIGEST_SHAPE
from glucofed.records.left_out import LEFT_OUT
from glucofed.utils.arrays import Arrays, Shapes

# A site compares a new table with its latest ones, as far back as they have this many parts in all.
REMEMBERED_PARTS = 400
MAX_GROUPS, MAX_EARLIER_PARTS = 200, 2000
Size = Annotated[int, Field(ge=1, lt=2**31)]


class _AboutTables(Request):
    is_held_out: bool = False
    noise: Noise | None = None

    @property
    def title(self) -> str:
        return f"{'held-out-' * self.is_held_out}{'noised-' * bool(self.noise)}{self.step}"


class _Preparing(_AboutTables):
    """A site that has switched a kind of table off also takes no part in preparing it."""

    is_supporting = True
    serves: Literal["describe", "groups"]

    @property
    def policy_step(self) -> str:
        return self.serves


class Terms(_Preparing):
    """On what terms the site takes part: whether it may be named, its floor, and the tables to compare with."""

    step: Literal["terms"] = "terms"
    contents = "What the policy allows of tables, and which earlier ones the site was part of; no patient data"

    def reply_shapes(self, model: Forecaster) -> Shapes:
        """A row of `earlier` has a table's id, and the size of one of its parts. The coordinator knew those before."""
        return {"shares_site_results": (1,), "min_patients": (1,), "earlier": (REMEMBERED_PARTS, 2)}


class ByGroup(_AboutTables, AggregateRequest):
    by: tuple[Grouping, ...] = Field(max_length=MAX_GROUPINGS)
    fewest_people: int = Field(default=MIN_PEOPLE, ge=MIN_PEOPLE, lt=2**31)
    # The sizes of the parts of each earlier table that any of the sites has named, by its id.
    earlier: dict[int, tuple[Size, ...]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        if len({grouping.attribute for grouping in self.by}) < len(self.by):
            raise ValueError("an attribute is given twice")
        if self.groups > MAX_GROUPS or self.census_shape[1] - self.groups > MAX_EARLIER_PARTS:
            raise ValueError(f"there can be at most {MAX_GROUPS} groups, and {MAX_EARLIER_PARTS} earlier ones")
        return self

    @property
    def groups(self) -> int:
        return len(group_names(self.by))

    @property
    def by_site(self) -> Grouping | None:
        return next((grouping for grouping in self.by if grouping.attribute == SITE), None)

    def has_row_for(self, site: str) -> bool:
        return self.by_site is not None and self.by_site.place({SITE: site}) < len(self.by_site.levels)

    @property
    def census_shape(self) -> tuple[int, int]:
        """The groups, by the same groups and then the earlier parts."""
        return self.groups, self.groups + sum(map(len, self.earlier.values()))


class Census(_Preparing, ByGroup):
    """Count the people in each pair of groups. The coordinator passes the counts on, and cannot read them."""

    step: Literal["census"] = "census"
    contents = "Numbers of patients by group, sealed so that only the other sites can read them, and only as a total"

    def reply_shapes(self, model: Forecaster) -> Shapes:
        if self.masking is None or self.noise:
            raise ValueError("a census is masked, and has no noise")
        size_bytes = COUNT_BYTES * math.prod(self.census_shape) + TAG_BYTES
        return {"census": (size_bytes,), "census_keys": (len(self.masking.group), SEALED_KEY_BYTES)}


class Tabulate(ByGroup):
    """Sum the measures of each group. Without noise, the census is attached, and a suppressed group gets zeros."""

    measures: ClassVar[tuple[Measure, ...]]
    ranges: ClassVar = {"members": (0, 1), "bins": (0, 1)}

    def attachment(self, model: Forecaster, arrays: Arrays) -> Arrays:
        if self.masking is None:
            raise ValueError("tables are always masked")
        return arrays

    def shapes(self, model: Forecaster) -> Shapes:
        return sum_shapes(self.measures, self.groups)

    def bounds(self, model: Forecaster) -> dict[str, Bound]:
        return noise_bounds(self.measures, self.groups, 1 + len(self.by))


class Describe(Tabulate):
    step: Literal["describe"] = "describe"
    contents = "Glucose figures, wear and logging, summed and counted in bins over groups of patients"
    measures = CHARACTERISTICS

    def shapes(self, model: Forecaster) -> Shapes:
        return super().shapes(model) | {"left_out": (len(LEFT_OUT),), "digest": DIGEST_SHAPE}


class GroupScores(Tabulate):
    """Of the model that the site has last scored in this run."""

    step: Literal["groups"] = "groups"
    contents = "Scores on test data, summed over groups of patients"
    measures = PERFORMANCE


class Conclude(Request):
    """A description or a validation is over, so the site deletes its copy of the data. It gets Table 1 in return."""

    step: Literal["conclude"] = "conclude"
    contents = "A receipt for the end of a description or a validation; no patient data"
    is_supporting = True
    everyone: Group | None = None
    synthetic: bool = False
    has_noise: bool = False
