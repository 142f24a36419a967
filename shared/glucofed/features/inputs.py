"""The named inputs of glucofed's own networks.

People take insulin when they eat, and often log no meal, so a free network learns that insulin raises glucose. Each
input for boluses or carbs therefore has a sign. It grows with the amount taken, so a weight of that sign moves the
forecast the right way for any amount, at any time.
"""

from typing import NamedTuple

import numpy as np

from glucofed.features.context import level_and_spread, usual_path
from glucofed.features.dynamics import levels_and_lows, swings_and_slopes
from glucofed.features.logs import intake_history_and_action, recent_activity, recent_basal
from glucofed.features.recent import glucose_history, last_readings, time_of_day
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Floats, Ints

# Inputs are clipped, so that a faulty reading or diary entry cannot cause an extreme forecast.
MAX_INPUT = 10


class InputGroup(NamedTuple):
    name: str
    width: int
    description: str
    sign: int = 0


_INTAKE_AGES = "300, 240, 180, 150, 120, 100, 80, 60, 45, 30, 20, 15, 10, 5 and 0 minutes ago"
_ACTIVE = "by three curves of decay and two of action"
GROUPS = {
    glucose_history: (
        InputGroup("level", 1, "(glucose in mg/dL - 150) / 60"),
        InputGroup("changes", 24, "The 5-minute changes of the last two hours in mg/dL / 6, oldest first"),
        InputGroup("extremes", 2, "The distances to the highest and lowest glucose of those hours in mg/dL / 40"),
    ),
    last_readings: (InputGroup("last_readings", 5, "The last two intervals and changes, and the count of readings"),),
    time_of_day: (InputGroup("time_of_day", 4, "The sine and cosine of local time, over 24 hours and over 12"),),
    intake_history_and_action: (
        InputGroup("boluses", 14, f"log(1 + U) between {_INTAKE_AGES}", -1),
        InputGroup("carbs", 14, f"log(1 + g / 10) between {_INTAKE_AGES}", 1),
        InputGroup("boluses_logged", 1, "1 if a bolus was logged in the last day, or else 0", -1),
        InputGroup("carbs_logged", 1, "1 if carbs were logged in the last day, or else 0", 1),
        InputGroup("active_boluses", 5, f"The boluses that are still active, {_ACTIVE}", -1),
        InputGroup("active_carbs", 5, f"The carbs that are still active, {_ACTIVE}", 1),
    ),
    recent_basal: (InputGroup("basal", 9, "Basal rates of the last four hours against the day's mean, and a flag"),),
    recent_activity: (InputGroup("steps", 8, "log(1 + steps / 500) in spans of the last 12 hours, and a flag"),),
    level_and_spread: (InputGroup("level_and_spread", 6, "Mean less glucose, then SD, of 6 hours, a day and a week"),),
    usual_path: (InputGroup("usual_path", 7, "Usual glucose at each of the coming half hours, less glucose"),),
    levels_and_lows: (InputGroup("levels_and_lows", 8, "Mean less glucose, then time low, of 2 hours to 28 days"),),
    swings_and_slopes: (InputGroup("swings_and_slopes", 12, "The size, momentum and pull to the mean of changes"),),
}
INPUT_GROUPS = tuple(group for groups in GROUPS.values() for group in groups)
_GROUP_OF_INPUT = np.array([group.name for group in INPUT_GROUPS for _ in range(group.width)])
INPUT_NAMES = tuple(f"{group.name}_{place}" for group in INPUT_GROUPS for place in range(group.width))
INPUT_SIGNS = np.array([group.sign for group in INPUT_GROUPS for _ in range(group.width)], np.float32)
INPUT_COUNT = len(INPUT_NAMES)


def inputs(timeline: Timeline, origin_s: Ints) -> Floats:
    joined = np.concatenate([part(timeline, origin_s) for part in GROUPS], axis=1, dtype=np.float32)
    return joined.clip(-MAX_INPUT, MAX_INPUT, out=joined)


def columns(*names: str) -> Ints:
    """The places of these groups among the inputs."""
    return np.concatenate([np.flatnonzero(name == _GROUP_OF_INPUT) for name in names])
