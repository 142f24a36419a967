"""Whom a clinic calls first. The groups are those of Tidepool's TIDE, and the figures those of `glucose_summary`."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, Self, get_args

import numpy as np
from pydantic import Field

from glucofed.clinical.glycaemia import MIN_WEAR_PERCENT, time_in_ranges
from glucofed.config.settings import Settings
from glucofed.records.spacing import time_weights_s, worn_s
from glucofed.records.timeline import Series
from glucofed.records.units import DAY_S

Group = Literal["very_low", "low", "very_high", "high", "falling_range", "little_wear", "meeting_targets"]
GROUPS: tuple[Group, ...] = get_args(Group)
# A few hours of readings differ from the next few by chance, so they show no fall and no second flag.
MIN_COMPARED_S = DAY_S
# The period, the one before, and the one from which that may have fallen.
PERIODS = 3
# A share that is exactly at its limit must not pass it by an error of floating point.
DECIMALS = 9

Percent = Annotated[float, Field(ge=0, le=100)]


class Limits(Settings):
    """By group, in percent of the time. `falling_range` is in points of time in range."""

    very_low: Percent = 1
    low: Percent = 4
    very_high: Percent = 5
    high: Percent = 25
    falling_range: Percent = 15
    little_wear: Percent = MIN_WEAR_PERCENT


class Figures(NamedTuple):
    """As in `GlucoseSummary`, but wear is the share of a whole period."""

    time_very_low_percent: float
    time_below_range_percent: float
    time_in_range_percent: float
    time_above_range_percent: float
    time_very_high_percent: float
    mean_mg_dl: float
    wear_percent: float

    @classmethod
    def of(cls, glucose: Series, end_s: int, period_s: int) -> Self | None:
        """None without a reading in the period."""
        first, last = glucose.count_until(np.array([end_s - period_s, end_s]))
        if first == last:
            return None
        time_s, mg_dl = glucose.time_s[first:last], glucose.value[first:last]
        weights_s = time_weights_s(time_s)
        figures = time_in_ranges(mg_dl, weights_s)
        figures |= {
            "mean_mg_dl": float(weights_s @ mg_dl / weights_s.sum()),
            "wear_percent": 100 * worn_s(time_s) / period_s,
        }
        return cls(*(figures[name] for name in cls._fields))

    def is_comparable(self, period_s: int) -> bool:
        return round(self.wear_percent / 100 * period_s) >= MIN_COMPARED_S


@dataclass(frozen=True, slots=True)
class Triage:
    group: Group
    # How far the group's figure lies beyond its limit. For those who meet the targets, it is the time out of range.
    excess: float
    figures: Figures
    # Each figure minus that of the period before. None if that has no reading.
    change: Figures | None
    is_flagged_twice: bool

    @property
    def rank(self) -> tuple[int, float]:
        """The worst comes first."""
        return GROUPS.index(self.group), -self.excess


def triage(glucose: Series, end_s: int, days: int, limits: Limits) -> Triage | None:
    """Of the days up to a time. None without a reading in them."""
    period_s = days * DAY_S
    now = Figures.of(glucose, end_s, period_s)
    if now is None:
        return None
    before = Figures.of(glucose, end_s - period_s, period_s)
    group, excess = _group(now, before, period_s, limits)
    if before is None:
        return Triage(group, excess, now, None, False)

    def was_flagged(earlier: Figures | None) -> bool:
        return _group(before, earlier, period_s, limits)[0] != "meeting_targets"

    is_flagged_twice = (
        group != "meeting_targets"
        and before.is_comparable(period_s)
        and (was_flagged(None) or was_flagged(Figures.of(glucose, end_s - 2 * period_s, period_s)))
    )
    change = Figures(*(figure - earlier for figure, earlier in zip(now, before, strict=True)))
    return Triage(group, excess, now, change, is_flagged_twice)


def unchanged_until_s(glucose: Series, end_s: int, days: int) -> float:
    """The next end at which a reading enters or leaves one of the periods. Before it, `triage` gives the same."""
    edges_s = end_s - days * DAY_S * np.arange(PERIODS + 1)
    following = glucose.count_until(edges_s)
    has_next = following < len(glucose)
    return end_s + min((glucose.time_s[following[has_next]] - edges_s[has_next]).tolist(), default=math.inf)


def _group(now: Figures, before: Figures | None, period_s: int, limits: Limits) -> tuple[Group, float]:
    """The first that fits."""
    fall = 0.0
    if before and before.is_comparable(period_s) and now.is_comparable(period_s):
        fall = before.time_in_range_percent - now.time_in_range_percent
    excesses: dict[Group, float] = {
        "very_low": now.time_very_low_percent - limits.very_low,
        "low": now.time_below_range_percent - limits.low,
        "very_high": now.time_very_high_percent - limits.very_high,
        "high": now.time_above_range_percent - limits.high,
        "falling_range": fall - limits.falling_range,
        "little_wear": limits.little_wear - now.wear_percent,
    }
    for group, excess in excesses.items():
        if round(excess, DECIMALS) > 0:
            return group, excess
    return "meeting_targets", 100 - now.time_in_range_percent
