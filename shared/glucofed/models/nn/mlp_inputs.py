"""The inputs of the `mlp` model, and the bounds that make its forecast monotone in boluses and carbs.

People take insulin when they eat, and often log no meal, so a free network learns that insulin raises glucose. Here
the inputs for boluses and carbs bypass the hidden layers, and reach the forecast only through linear weights of a
fixed sign. Each of those inputs grows with the amount taken, so the sign holds for any amount, at any time.
"""

import numpy as np

from glucofed.features.context import level_and_spread, usual_path
from glucofed.features.dynamics import levels_and_lows, swings_and_slopes
from glucofed.features.logs import intake_history_and_action, recent_activity, recent_basal
from glucofed.features.recent import glucose_history, last_readings, time_of_day
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, Floats, Ints, Mask

PARTS = (
    *(glucose_history, last_readings, time_of_day),
    *(intake_history_and_action, recent_basal, recent_activity),
    *(level_and_spread, usual_path, levels_and_lows, swings_and_slopes),
)
INPUT_COUNT = 126
# Inputs are clipped, so that a faulty reading or diary entry cannot cause an extreme output of the linear path.
MAX_INPUT = 10

# Columns: the latest changes of glucose, the boluses and carbs, and the summaries of the last days and weeks.
CHANGE_INPUTS = np.r_[1:25, 27:32]
INTAKE_INPUTS = slice(36, 76)
CONTEXT_INPUTS = slice(93, INPUT_COUNT)
# For each of `INTAKE_INPUTS`, -1 for boluses and +1 for carbs: amounts by age, the two flags, and the active amounts.
INTAKE_SIGNS = np.repeat(np.tile([-1.0, 1.0], 3), [14, 14, 1, 1, 5, 5]).astype(np.float32)


def inputs(timeline: Timeline, origin_s: Ints) -> Floats:
    joined = np.concatenate([part(timeline, origin_s) for part in PARTS], axis=1, dtype=np.float32)
    return joined.clip(-MAX_INPUT, MAX_INPUT, out=joined)


def is_monotone(weights: Arrays) -> bool:
    return not (weights["first"][:, INTAKE_INPUTS].any() or _has_wrong_sign(weights["linear"]).any())


def make_monotone(weights: Arrays) -> None:
    """Change the weights, in place, to the nearest ones that keep the signs."""
    weights["first"][:, INTAKE_INPUTS] = 0
    keep_signs(weights["linear"])


def keep_signs(linear: Floats) -> None:
    linear[:, INTAKE_INPUTS][_has_wrong_sign(linear)] = 0


def _has_wrong_sign(linear: Floats) -> Mask:
    return linear[:, INTAKE_INPUTS] * INTAKE_SIGNS[:, None] < 0
