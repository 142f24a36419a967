"""The base models of Saiti 2024: lags of glucose, basal, bolus and carbs, used directly or by iteration.

One iteration is a quarter of an hour with its three points, so that a 15-minute sensor has a real target too.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.features.insulin import peripheral_share
from glucofed.features.logs import amounts_by_age, basal_by_age
from glucofed.features.recent import TYPICAL_STEP_MG_DL, glucose_at_ages, scaled_level
from glucofed.features.windows import HORIZONS_MIN, STEP_MIN, Windows
from glucofed.models.base import Forecaster, plausible
from glucofed.models.classical.regression import ridge_solution
from glucofed.models.published.saiti import swarm
from glucofed.records.channels import Channel
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

MAX_ORDER, QUARTER = 12, 3
# A constant, the level and the time of day come first. Then each lag has glucose, basal, bolus and carbs.
UNLAGGED, PER_LAG = 4, 4
REGRESSOR_COUNT = UNLAGGED + PER_LAG * MAX_ORDER
DOSE_STEPS = 84
TYPICAL_BOLUS_U, TYPICAL_CARBS_G = 3, 30
# The two time constants of the compartments.
USUAL_CONSTANTS_MIN, CONSTANT_RANGE_MIN = np.array([40.0, 70.0]), (10.0, 240.0)
AT_60_MIN = HORIZONS_MIN == 60
SWARM_RIDGE = 10.0

# From the last hour of glucose, and the steps that have passed since the origin, to the coming changes in mg/dL.
Stepper = Callable[[Floats, int], Floats]


class SaitiSettings(Settings):
    iterated: bool
    bolus: Literal["impulse", "compartment"]
    # In steps of 5 minutes. Validation chooses one.
    orders: tuple[Annotated[int, Field(ge=1, le=MAX_ORDER)], ...] = Field(min_length=1, max_length=MAX_ORDER)
    particles: int = Field(ge=1, le=100)
    swarm_moves: int = Field(ge=0, le=200)


class SaitiForecaster(Forecaster):
    """Its parameters include the compartments' `constants_min`."""

    settings: SaitiSettings

    @abstractmethod
    def respond(self, regressors: Floats, horizons: int) -> Floats:
        """The change in mg/dL at the first horizons."""

    def predict_change(self, windows: Windows) -> Floats:
        if self.settings.iterated:
            return iterate(self.stepper(windows), windows)
        return self.respond(self.regressors(windows), len(HORIZONS_MIN))

    def stepper(self, windows: Windows) -> Stepper:
        drivers = self._drivers(windows)
        return lambda hour, step: self.respond(_regressors(hour, drivers, windows.feature(day_share), step), QUARTER)

    def regressors(self, windows: Windows) -> Floats:
        return _regressors(last_hour(windows), self._drivers(windows), windows.feature(day_share), 0)

    def judged_horizons(self) -> Mask:
        """The horizons whose validation error decides the order."""
        return HORIZONS_MIN == QUARTER * STEP_MIN if self.settings.iterated else AT_60_MIN

    def own_constants_min(self, train: Windows, seed: int) -> Floats:
        """Find the time constants with which a linear model of the highest order best explains the hour's change."""
        change = train.actual_change_mg_dl()[:, AT_60_MIN]
        known = np.isfinite(change[:, 0])
        doses = train.feature(recent_doses)[known]
        if self.settings.bolus == "impulse" or not doses.any():
            return USUAL_CONSTANTS_MIN
        # The other regressors are the same for every particle, so their part is taken out once.
        others = np.delete(self.regressors(train)[known], np.s_[UNLAGGED + 2 :: PER_LAG], axis=1).astype(np.float64)
        both = np.column_stack([doses, change[known]]).astype(np.float64)
        crossed = both.T @ others
        rest = both.T @ both - crossed @ ridge_solution(others.T @ others, crossed, SWARM_RIDGE).T

        def cost(log_constants: Floats) -> float:
            response = _response(np.exp(log_constants))[:, :MAX_ORDER]
            moment = response.T @ rest[:-1, -1]
            return float(-moment @ ridge_solution(response.T @ rest[:-1, :-1] @ response, moment, SWARM_RIDGE))

        low, high = np.log(CONSTANT_RANGE_MIN)
        budget = (self.settings.particles, self.settings.swarm_moves)
        return np.exp(swarm.minimise(cost, np.log(USUAL_CONSTANTS_MIN), (low, high), *budget, seed))

    def _drivers(self, windows: Windows) -> Floats:
        """Windows x steps x (basal, bolus, carbs), from an hour ago to the end of the path.

        Ahead of the origin the basal rate holds, and there is no new dose or meal.
        """
        logs, doses = windows.feature(last_logs), windows.feature(recent_doses)
        drivers = np.zeros((len(windows), MAX_ORDER + len(HORIZONS_MIN), 3), np.float32)
        drivers[:, :MAX_ORDER, 0], drivers[:, MAX_ORDER:, 0] = logs[:, :MAX_ORDER], logs[:, [MAX_ORDER]]
        drivers[:, :MAX_ORDER, 2] = logs[:, MAX_ORDER + 1 :]
        if self.settings.bolus == "impulse":
            drivers[:, :MAX_ORDER, 1] = doses[:, -MAX_ORDER:]
        else:
            constants_min = self.parameters["constants_min"].clip(*CONSTANT_RANGE_MIN)
            drivers[..., 1] = doses @ _response(constants_min).astype(np.float32)
        return drivers


def iterate(stepper: Stepper, windows: Windows) -> Floats:
    glucose = last_hour(windows)
    for step in range(0, len(HORIZONS_MIN), QUARTER):
        glucose = np.hstack([glucose, plausible(glucose[:, -1:] + stepper(glucose[:, -MAX_ORDER - 1 :], step))])
    return glucose[:, MAX_ORDER + 1 :] - windows.now_mg_dl[:, None]


def regressor_count(order: int) -> int:
    return UNLAGGED + PER_LAG * order


def last_hour(windows: Windows) -> Floats:
    return windows.feature(glucose_at_ages)[:, -MAX_ORDER - 1 :]


def recent_doses(timeline: Timeline, origin_s: Ints) -> Floats:
    return amounts_by_age(timeline[Channel.BOLUS], origin_s, _edges_min(DOSE_STEPS)) / TYPICAL_BOLUS_U


def last_logs(timeline: Timeline, origin_s: Ints) -> Floats:
    """The basal rate at each lag and now, and then the carbs at each lag."""
    carbs = amounts_by_age(timeline[Channel.CARBS], origin_s, _edges_min(MAX_ORDER)) / TYPICAL_CARBS_G
    return np.column_stack([basal_by_age(timeline, origin_s, _edges_min(MAX_ORDER)), carbs])


def day_share(timeline: Timeline, origin_s: Ints) -> Floats:
    return timeline.local_s(origin_s) % DAY_S / DAY_S


def _edges_min(steps: int) -> Ints:
    return STEP_MIN * np.arange(steps, -1, -1)


def _response(constants_min: Floats) -> Floats:
    """The steps of `recent_doses` x the steps of the drivers."""
    steps_since = np.arange(-MAX_ORDER, len(HORIZONS_MIN)) - np.arange(-DOSE_STEPS, 0)[:, None]
    return peripheral_share(STEP_MIN * (steps_since + 0.5), *constants_min)


def _regressors(hour_mg_dl: Floats, drivers: Floats, origin_day_share: Floats, step: int) -> Floats:
    """The newest lag comes first, so that a lower order is the first columns of a higher one."""
    angle = 2 * np.pi * (origin_day_share + step * STEP_MIN * MINUTE_S / DAY_S)
    lags = np.dstack([np.diff(hour_mg_dl) / TYPICAL_STEP_MG_DL, drivers[:, step : step + MAX_ORDER]])[:, ::-1]
    unlagged = [np.ones_like(angle), scaled_level(hour_mg_dl[:, -1]), np.sin(angle), np.cos(angle)]
    return np.column_stack([*unlagged, lags.reshape(len(lags), -1)])
