"""The delay at which a sensor best matches the blood, how sure it is, and what it gains on other pairs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from glucofed.utils.arrays import Floats, Ints

DELAYS_MIN = np.arange(51)
# The sensor is not interpolated across a longer gap than this.
MAX_GAP_MIN = 21
# References this close together share their errors, and are kept or left out as one.
SAME_OCCASION_MIN = 30
RESAMPLES, FOLDS = 500, 10

# A loss takes the blood values and the sensor's values at each delay, and gives a number for each delay.
Loss = Callable[[Floats, Floats], Floats]


def mean_absolute_difference(blood: Floats, sensor: Floats) -> Floats:
    """The sensor's bias is removed first, because it could otherwise be mistaken for a delay."""
    bias = np.median(sensor / blood[:, None], axis=0).clip(min=1e-3)
    return np.abs(sensor / bias - blood[:, None]).mean(axis=0)


def relative_scatter(blood: Floats, sensor: Floats) -> Floats:
    """A relative loss, since a meter's error grows with the level. It is quadratic for errors under 5%."""
    ratios = np.log(sensor / blood[:, None])
    return np.sqrt((ratios - np.median(ratios, axis=0)) ** 2 + 0.05**2).mean(axis=0)


@dataclass(frozen=True)
class Pairs:
    """Blood references, each with the sensor's values over the following minutes: pairs x `DELAYS_MIN`."""

    minute: Floats
    blood: Floats
    sensor: Floats
    loss: Loss

    @classmethod
    def of(cls, blood_min: Floats, blood: Floats, sensor_min: Floats, sensor: Floats, loss: Loss) -> Self:
        """Every delay is judged on the same pairs, so a reference needs the sensor throughout."""
        wanted_min = blood_min[:, None] + DELAYS_MIN
        edges_min = np.concatenate([[-np.inf], sensor_min, [np.inf]])
        gaps_min = (
            edges_min[np.searchsorted(edges_min, wanted_min)]
            - edges_min[np.searchsorted(edges_min, wanted_min, "right") - 1]
        )
        usable = (gaps_min <= MAX_GAP_MIN).all(axis=1)
        values = np.interp(wanted_min[usable], sensor_min, sensor) if usable.any() else wanted_min[usable]
        return cls(blood_min[usable], blood[usable], values, loss)

    def __len__(self) -> int:
        return len(self.blood)

    @cached_property
    def occasions(self) -> list[Ints]:
        starts = [0]
        for row, minute in enumerate(self.minute):
            if minute - self.minute[starts[-1]] >= SAME_OCCASION_MIN:
                starts.append(row)
        return np.split(np.arange(len(self)), starts[1:]) if len(self) else []

    def delay_min(self, rows: Ints | slice = slice(None)) -> int:
        return int(DELAYS_MIN[self.loss(self.blood[rows], self.sensor[rows]).argmin()])

    def interval_min(self) -> tuple[int, int]:
        """The 90% bootstrap interval of the delay, from resampling the occasions."""
        draws = np.random.default_rng(0).integers(len(self.occasions), size=(RESAMPLES, len(self.occasions)))
        delays = [self.delay_min(np.concatenate([self.occasions[each] for each in draw])) for draw in draws]
        low, high = np.quantile(delays, [0.05, 0.95])
        return min(int(np.floor(low)), self.delay_min()), max(int(np.ceil(high)), self.delay_min())

    def corrected(self) -> Floats:
        """The sensor's value for each reference, at a delay that was estimated from other occasions only."""
        values = np.zeros(len(self))
        for fold in range(min(FOLDS, len(self.occasions))):
            held = np.concatenate(self.occasions[fold::FOLDS])
            values[held] = self.sensor[held, self.delay_min(np.setdiff1d(np.arange(len(self)), held))]
        return values
