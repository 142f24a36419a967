"""The inputs of Tena et al. 2021: four channels at each of 25 steps of 5 minutes."""

import numpy as np

from glucofed.features.insulin import on_board_u
from glucofed.features.logs import basal_by_age, intakes_by_age
from glucofed.features.recent import HISTORY_AGES_MIN, around_present, glucose_at_ages
from glucofed.features.windows import STEP_MIN
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Floats, Ints

STEPS, CHANNELS = len(HISTORY_AGES_MIN), 4
AHEAD_MIN = 30
_EDGES_MIN = np.append(HISTORY_AGES_MIN[0] + STEP_MIN, HISTORY_AGES_MIN)


def four_channels(timeline: Timeline, origin_s: Ints) -> Floats:
    """Origins x steps x (glucose, basal, bolus, carbs)."""
    basal = basal_by_age(timeline, origin_s, _EDGES_MIN)[:, :-1]
    intakes = map(np.log1p, intakes_by_age(timeline, origin_s, _EDGES_MIN))
    return np.stack([around_present(glucose_at_ages(timeline, origin_s)), basal, *intakes], axis=-1)


def known_ahead(timeline: Timeline, origin_s: Ints) -> Floats:
    """What is known at the origin about the next half hour: basal rate, insulin yet to act, and recent carbs."""
    last_min = np.array([AHEAD_MIN, 0])
    acting_u = -np.diff(on_board_u(timeline, origin_s, last_min[::-1]))
    carbs = intakes_by_age(timeline, origin_s, last_min)[1]
    return np.column_stack([basal_by_age(timeline, origin_s, last_min)[:, -1], np.log1p(acting_u), np.log1p(carbs)])
