"""Glucose if nothing is done: insulin on board, carbs on board and momentum, added up as the Loop project does.

A trained model has only seen people who treat their lows, and who eat when they take insulin. This assumes neither.
"""

from dataclasses import dataclass

import numpy as np

from glucofed.features.logs import is_logged
from glucofed.features.recent import TREND_OVER_MIN, trend_mg_dl_per_min
from glucofed.features.windows import HORIZONS_MIN, STEP_MIN, unbroken_history_min
from glucofed.physiology.habit import EnteredFactors, Habit, habit
from glucofed.physiology.on_board import on_board
from glucofed.records.channels import PLAUSIBLE_RANGE, VERY_LOW_MG_DL, Channel
from glucofed.records.timeline import Timeline
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats

# The present trend gives all of the first step, two thirds of the second, and a third of the third.
MOMENTUM_SHARE = np.clip(1 - np.arange(len(HORIZONS_MIN)) / 3, 0, 1)
MAX_RISE_MG_DL_PER_MIN = 4
UNUSUAL_TIMES_PEAK = 1.5


@dataclass(frozen=True, eq=False)
class Untreated:
    insulin_on_board_u: float
    # None if no meal was logged in the last day.
    carbs_on_board_g: float | None
    # At each of `HORIZONS_MIN`.
    glucose_mg_dl: Floats
    habit: Habit

    @property
    def is_insulin_unusual(self) -> bool:
        """The path alone goes low several times a day, and mostly no low follows."""
        covered_u = (self.carbs_on_board_g or 0) / self.habit.factors.carb_ratio_g_per_u
        is_beyond_habit = self.insulin_on_board_u - covered_u > UNUSUAL_TIMES_PEAK * self.habit.peak_u
        return bool(is_beyond_habit and self.glucose_mg_dl.min().round() < VERY_LOW_MG_DL)


def untreated(timeline: Timeline, entered: EnteredFactors) -> Untreated | None:
    """From the last reading. None if no bolus was logged in the day before it."""
    origin_s, trend = timeline.glucose.time_s[-1:], None
    if unbroken_history_min(timeline.since(int(origin_s[0]) - HOUR_S))[-1] >= TREND_OVER_MIN:
        trend = trend_mg_dl_per_min(timeline, origin_s)[0]
    return untreated_from(timeline, entered, int(origin_s[0]), timeline.glucose.value[-1], trend)


def untreated_from(
    timeline: Timeline, entered: EnteredFactors, origin_s: int, glucose_mg_dl: float, trend_mg_dl_per_min: float | None
) -> Untreated | None:
    has_boluses, has_meals = (is_logged(timeline[log], np.array(origin_s)) for log in (Channel.BOLUS, Channel.CARBS))
    if not has_boluses:
        return None
    usual = habit(timeline, origin_s, entered)
    _, insulin_u, carbs_g = on_board(timeline, origin_s, ahead_s=int(HORIZONS_MIN[-1]) * MINUTE_S)
    acting_u = -np.diff(insulin_u - carbs_g / usual.factors.carb_ratio_g_per_u)
    effect_mg_dl = -acting_u * usual.factors.insulin_sensitivity_mg_dl_per_u
    if trend_mg_dl_per_min is not None:
        momentum_mg_dl = STEP_MIN * min(trend_mg_dl_per_min, MAX_RISE_MG_DL_PER_MIN)
        effect_mg_dl += MOMENTUM_SHARE * (momentum_mg_dl - effect_mg_dl)
    return Untreated(
        max(float(insulin_u[0]), 0.0),
        float(carbs_g[0]) if has_meals else None,
        np.clip(glucose_mg_dl + np.cumsum(effect_mg_dl), *PLAUSIBLE_RANGE[Channel.GLUCOSE]),
        usual,
    )
