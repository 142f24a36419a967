"""Views of a patient's record, for studies that depart from the usual training, validation and test parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from glucofed.config.settings import Settings
from glucofed.features.split import TEST_START, Split, TrainingData, split_in_time
from glucofed.features.windows import PATH_S, Feature, Windows
from glucofed.records.channels import INTAKES, Channel
from glucofed.records.timeline import MAX_GAP_MIN, Timeline
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

# Exercise, as Floriš 2022 defines it.
EXERCISE_KCAL, EXERCISE_SPAN_S = 81, 15 * MINUTE_S
TRAIN_SHARE_OF_DAYS = 0.75


class View(Settings):
    test_start: float = TEST_START
    # Keeps only the targets with no meal, dose or exercise between them and their origin.
    quiet: bool = False
    # The days of wear before the test part that a model may learn from. None means all of them.
    days: float | None = None
    validation_windows: int | None = None

    def of(self, split: Split) -> Split:
        if self.test_start != TEST_START:
            split = split_in_time(split.test.timeline, self.test_start)
        data = split.training_data if self.days is None else _last_days(split.training_data, self.days)
        parts = [
            data.train,
            data.validation.thinned(self.validation_windows or len(data.validation)),
            split.test,
        ]
        train, validation, test = (
            (QuietWindows(each.timeline, each.origin_s) for each in parts) if self.quiet else parts
        )
        return Split(TrainingData(train, validation), test)


class QuietWindows(Windows):
    """Windows with no meal, dose or exercise before the target. That is hindsight, so their errors are optimistic."""

    def actual_at(self, horizons_min: Ints) -> Floats:
        events_s = np.append(_events_s(self.timeline), np.iinfo(np.int64).max)
        next_s = events_s[np.searchsorted(events_s, self.origin_s, side="right")]
        quiet = self.origin_s[:, None] + horizons_min * MINUTE_S < next_s[:, None]
        return np.where(quiet, super().actual_at(horizons_min), np.nan)


@dataclass(frozen=True, eq=False)
class PooledWindows(Windows):
    """Several patients' windows as one set, which no real federation has. The timeline is only the first one's."""

    parts: Sequence[Windows] = ()

    @classmethod
    def of(cls, parts: Sequence[Windows]) -> Self:
        return cls(parts[0].timeline, np.concatenate([part.origin_s for part in parts]), parts=parts)

    def feature(self, compute: Feature) -> Floats:
        if compute not in self._features:
            self._features[compute] = np.concatenate([part.feature(compute) for part in self.parts])
        return self._features[compute]

    def select(self, rows: Mask | Ints | slice) -> Self:
        chosen = np.zeros(len(self), bool)
        chosen[rows] = True
        masks = np.split(chosen, np.cumsum([len(part) for part in self.parts])[:-1])
        return self.of([part.select(mask) for part, mask in zip(self.parts, masks, strict=True) if mask.any()])

    @cached_property
    def now_mg_dl(self) -> Floats:
        return np.concatenate([part.now_mg_dl for part in self.parts])

    def actual_at(self, horizons_min: Ints) -> Floats:
        return np.concatenate([part.actual_at(horizons_min) for part in self.parts])


def _events_s(timeline: Timeline) -> Ints:
    calories = timeline[Channel.CALORIES]
    spent_kcal = calories.total_until(calories.time_s) - calories.total_until(calories.time_s - EXERCISE_SPAN_S)
    return np.sort(
        np.concatenate([calories.time_s[spent_kcal > EXERCISE_KCAL], *(timeline[each].time_s for each in INTAKES)])
    )


def _last_days(data: TrainingData, days: float) -> TrainingData:
    """Split the last days into new training and validation parts. Time without usable readings does not count."""
    origin_s = np.concatenate([data.train.origin_s, data.validation.origin_s])
    worn_s = np.cumsum(np.minimum(np.diff(origin_s, prepend=origin_s[0]), MAX_GAP_MIN * MINUTE_S))
    # The days also have to cover the targets of the last origin.
    if worn_s[-1] + PATH_S <= days * DAY_S:
        return data
    origin_s = origin_s[worn_s[-1] + PATH_S - worn_s < days * DAY_S]
    cut_s = origin_s[int(TRAIN_SHARE_OF_DAYS * len(origin_s))]
    parts = (origin_s[origin_s + PATH_S < cut_s], origin_s[origin_s >= cut_s])
    return TrainingData(*(Windows(data.train.timeline, each) for each in parts))
