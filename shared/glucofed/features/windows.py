"""The moments from which forecasts are made, and the real readings that they are scored against."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from glucofed.arrays import Floats, Ints, Mask
from glucofed.errors import GlucofedError
from glucofed.records.channels import Flag
from glucofed.records.spacing import nearest
from glucofed.records.timeline import MAX_GAP_MIN, Timeline
from glucofed.records.units import MINUTE_S

STEP_MIN = 5
HISTORY_MIN = 120
TARGET_TOLERANCE_S = 150
HORIZONS_MIN = np.arange(STEP_MIN, 181, STEP_MIN)
SCORED_HORIZONS_MIN = (30, 60, 120, 180)
SCORED_COLUMNS = np.searchsorted(HORIZONS_MIN, SCORED_HORIZONS_MIN)

# Gives a row for each origin, from the records at or before that origin alone.
Feature = Callable[[Timeline, Ints], Floats]


@dataclass(frozen=True, eq=False)
class Windows:
    """Origins on one timeline. Each model asks for the features it needs, and each is computed once."""

    timeline: Timeline
    origin_s: Ints
    _features: dict[Feature, Floats] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.origin_s)

    def feature(self, compute: Feature) -> Floats:
        if compute not in self._features:
            self._features[compute] = np.ascontiguousarray(compute(self.timeline, self.origin_s), np.float32)
        return self._features[compute]

    def select(self, rows: Mask | Ints | slice) -> "Windows":
        computed = {compute: values[rows] for compute, values in self._features.items()}
        return Windows(self.timeline, self.origin_s[rows], computed)

    @cached_property
    def now_mg_dl(self) -> Floats:
        return self.timeline.glucose.held_at(self.origin_s)

    @cached_property
    def actual_mg_dl(self) -> Floats:
        """The real reading at each of `HORIZONS_MIN`, or NaN where there is none."""
        return self.actual_at(HORIZONS_MIN).astype(np.float32)

    def actual_at(self, horizons_min: Ints) -> Floats:
        glucose, wanted_s = self.timeline.glucose, self.origin_s[:, None] + horizons_min * MINUTE_S
        target = nearest(glucose.time_s, wanted_s)
        real = np.abs(glucose.time_s[target] - wanted_s) <= TARGET_TOLERANCE_S
        jumps_s = np.append(self.timeline.flagged_s(Flag.CLOCK_JUMP), np.iinfo(np.int64).max)
        next_jump_s = jumps_s[np.searchsorted(jumps_s, self.origin_s, side="right")]
        return np.where(real & (glucose.time_s[target] < next_jump_s[:, None]), glucose.value[target], np.nan)

    def actual_change_mg_dl(self) -> Floats:
        return self.actual_mg_dl - self.now_mg_dl[:, None]

    @property
    def cached_bytes(self) -> int:
        return sum(values.nbytes for values in self._features.values()) + 4 * len(HORIZONS_MIN) * len(self)


def by_scored_horizon(values: Floats) -> dict[int, float]:
    return dict(zip(SCORED_HORIZONS_MIN, values.tolist(), strict=True))


def all_windows(timeline: Timeline) -> Windows:
    """A window at each reading that has enough unbroken history."""
    require_readings(timeline)
    return Windows(timeline, timeline.glucose.time_s[unbroken_history_min(timeline) >= HISTORY_MIN])


def unbroken_history_min(timeline: Timeline) -> Floats:
    """For each reading, the time since the last gap or jump of the clock."""
    time_s = timeline.glucose.time_s
    after_break = np.diff(time_s, prepend=-np.inf) > MAX_GAP_MIN * MINUTE_S
    after_break |= np.isin(time_s, timeline.flagged_s(Flag.CLOCK_JUMP))
    return (time_s - time_s[after_break][np.cumsum(after_break) - 1]) / MINUTE_S


def require_readings(timeline: Timeline) -> None:
    if not len(timeline.glucose):
        raise GlucofedError("the files hold no sensor readings. Add the sensor's export; finger sticks are not enough.")
