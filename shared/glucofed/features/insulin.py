"""The course of a dose of rapid insulin."""

import numpy as np

from glucofed.features.logs import amounts_by_age
from glucofed.features.windows import STEP_MIN
from glucofed.records.channels import Channel
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Floats, Ints

# These values are from Floriš 2022.
DURATION_MIN, PEAK_MIN = 300, 55


def share_on_board(age_min: Floats, duration_min: float = DURATION_MIN, peak_min: float = PEAK_MIN) -> Floats:
    """The exponential curve of the Loop project: all of a dose at first, and none after its duration."""
    age = np.clip(age_min, 0, duration_min)
    decay = peak_min * (1 - peak_min / duration_min) / (1 - 2 * peak_min / duration_min)
    rise = 2 * decay / duration_min
    scale = 1 / (1 - rise + (1 + rise) * np.exp(-duration_min / decay))
    shape = age**2 / (decay * duration_min * (1 - rise)) - age / decay - 1
    return 1 - scale * (1 - rise) * (shape * np.exp(-age / decay) + 1)


def on_board_u(timeline: Timeline, origin_s: Ints, ahead_min: Ints) -> Floats:
    """Origins x times, which may lie before or after the origin. Only the doses given by the origin count."""
    ages_min = np.arange(DURATION_MIN - ahead_min.min(initial=0), -1, -STEP_MIN)
    age_then_min = ages_min[1:, None] + STEP_MIN / 2 + ahead_min
    return amounts_by_age(timeline[Channel.BOLUS], origin_s, ages_min) @ (
        share_on_board(age_then_min) * (age_then_min > 0)
    )


def peripheral_share(age_min: Floats, transfer_min: float, elimination_min: float) -> Floats:
    """An open model: a dose passes from a central compartment to a peripheral one, where it acts until it leaves."""
    age, transfer, elimination = np.maximum(age_min, 0), 1 / transfer_min, 1 / elimination_min
    if np.isclose(transfer, elimination):
        return transfer * age * np.exp(-transfer * age)
    return transfer / (transfer - elimination) * (np.exp(-elimination * age) - np.exp(-transfer * age))
