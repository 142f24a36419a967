"""The moments from which forecasts are made, and the real readings that they are scored against."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from glucofed.arrays import Floats, Ints, Mask
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import MINUTE_S

STEP_MIN = 5
HISTORY_MIN = 120
MAX_GAP_MIN = 30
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
        return _nearest_reading(self.timeline.glucose, self.origin_s[:, None] + horizons_min * MINUTE_S)

    def actual_change_mg_dl(self) -> Floats:
        return self.actual_mg_dl - self.now_mg_dl[:, None]

    @property
    def cached_bytes(self) -> int:
        return sum(values.nbytes for values in self._features.values()) + 4 * len(HORIZONS_MIN) * len(self)


def all_windows(timeline: Timeline) -> Windows:
    """A window at each reading that has enough unbroken history."""
    return Windows(timeline, timeline.glucose.time_s[unbroken_history_min(timeline.glucose) >= HISTORY_MIN])


def unbroken_history_min(glucose: Series) -> Floats:
    """For each reading, the time since the last gap."""
    after_gap = np.diff(glucose.time_s, prepend=-np.inf) > MAX_GAP_MIN * MINUTE_S
    return (glucose.time_s - glucose.time_s[after_gap][np.cumsum(after_gap) - 1]) / MINUTE_S


def _nearest_reading(glucose: Series, wanted_s: Ints) -> Floats:
    midpoints_s = (glucose.time_s[:-1] + glucose.time_s[1:]) / 2
    nearest = np.searchsorted(midpoints_s, wanted_s)
    return np.where(np.abs(glucose.time_s[nearest] - wanted_s) <= TARGET_TOLERANCE_S, glucose.value[nearest], np.nan)
