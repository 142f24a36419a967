"""The genetic search of Amutha et al., over the blend of a white and a black box, and over the horizon.

The least error is always at the shortest horizon. So this seeks the longest whose error is within a tolerance.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.features.windows import HORIZONS_MIN, Windows
from glucofed.models.base import Forecaster
from glucofed.models.horizons import well_covered
from glucofed.utils.arrays import Floats, Ints

TOURNAMENT = 3
MUTATION_CHANCE = 0.3
# The standard deviations of a large and a small mutation, as fractions of each gene's range.
MUTATION_SDS = (0.2, 0.01)


class SearchSettings(Settings):
    tolerance_mg_dl: float = Field(gt=0, le=500)
    # The paper's lambda. Up to a half, it never outweighs a minute of horizon.
    physiology_weight: float = Field(ge=0, le=0.5)
    population: int = Field(ge=4, le=10_000)
    generations: int = Field(ge=1, le=10_000)


class Blend(NamedTuple):
    white_share: float
    horizon_min: int


@dataclass(frozen=True)
class Errors:
    """The mean products of the two models' errors, at the horizons that have real readings.

    Between those, the RMSE runs in a straight line: a sensor has no reading at most minutes.
    """

    horizons_min: Ints
    white: Floats
    both: Floats
    black: Floats

    @classmethod
    def of(cls, white: Forecaster, black: Forecaster, windows: Windows) -> Self:
        covered = well_covered(np.isfinite(windows.actual_mg_dl).sum(axis=0))
        one, other = ((each.predict(windows) - windows.actual_mg_dl)[:, covered] for each in (white, black))
        return cls(HORIZONS_MIN[covered], *(np.nanmean(each, axis=0) for each in (one**2, one * other, other**2)))

    def rmse(self, white_share: float, horizon_min: float) -> float:
        return self._at(self._mean_squares(white_share), horizon_min)

    def worst_rmse(self, white_share: float, horizon_min: float) -> float:
        """The largest RMSE up to the horizon."""
        mean_squares = self._mean_squares(white_share)
        earlier = mean_squares[self.horizons_min < horizon_min]
        return max(float(np.sqrt(earlier.max(initial=0))), self._at(mean_squares, horizon_min))

    def distance_from_white(self, white_share: float, horizon_min: float) -> float:
        return (1 - white_share) * self._at(self.white - 2 * self.both + self.black, horizon_min)

    def _mean_squares(self, white_share: float) -> Floats:
        rest = 1 - white_share
        return white_share**2 * self.white + 2 * white_share * rest * self.both + rest**2 * self.black

    def _at(self, mean_squares: Floats, horizon_min: float) -> float:
        return float(np.interp(horizon_min, [0, *self.horizons_min], [0, *np.sqrt(mean_squares.clip(min=0))]))


def fitness(errors: Errors, blend: Blend, settings: SearchSettings) -> float:
    """The horizon, plus the paper's terms for accuracy and for physiology. Past the tolerance it is negative."""
    if (worst := errors.worst_rmse(*blend)) > settings.tolerance_mg_dl:
        return settings.tolerance_mg_dl - worst
    physiological = 1 / (1 + errors.distance_from_white(*blend))
    return blend.horizon_min + 1 / (1 + errors.rmse(*blend)) + settings.physiology_weight * physiological


def longest_blend(errors: Errors, settings: SearchSettings, seed: int) -> Blend | None:
    """None if not even one minute meets the tolerance."""
    rng, size = np.random.default_rng(seed), settings.population

    def decoded(genes: Floats) -> Blend:
        return Blend(float(genes[0]), 1 + round(float(genes[1]) * (int(errors.horizons_min[-1]) - 1)))

    genes = rng.random((size, 2))
    for _ in range(settings.generations):
        scores = np.array([fitness(errors, decoded(each), settings) for each in genes])
        entrants = rng.integers(size, size=(2, size, TOURNAMENT))
        one, other = genes[np.take_along_axis(entrants, scores[entrants].argmax(axis=-1)[..., None], -1)[..., 0]]
        children = one + rng.uniform(-0.25, 1.25, one.shape) * (other - one)
        children += (rng.random(one.shape) < MUTATION_CHANCE) * rng.normal(0, rng.choice(MUTATION_SDS, one.shape))
        genes = np.vstack([genes[scores.argmax()], children[1:].clip(0, 1)])
    best = max(map(decoded, genes), key=lambda each: fitness(errors, each, settings))
    return best if fitness(errors, best, settings) > 0 else None
