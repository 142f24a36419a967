"""Inputs from the last few hours, scaled by fixed constants so that no patient's data sets a scale."""

import numpy as np

from glucofed.arrays import Floats, Ints
from glucofed.features.windows import HISTORY_MIN, STEP_MIN
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S, MINUTE_S

TYPICAL_GLUCOSE_MG_DL = 150
GLUCOSE_SPREAD_MG_DL = 60
TYPICAL_STEP_MG_DL = 6
TYPICAL_INTAKE = {Channel.BOLUS: 1.0, Channel.CARBS: 10.0}

HISTORY_AGES_MIN = np.arange(HISTORY_MIN, -1, -STEP_MIN)
# Narrow where timing matters most, and reaching back as far as rapid insulin acts.
INTAKE_AGES_MIN = np.array([300, 240, 180, 150, 120, 100, 80, 60, 45, 30, 20, 15, 10, 5, 0])
LOG_LAPSES_AFTER_S = DAY_S


def glucose_history(timeline: Timeline, origin_s: Ints) -> Floats:
    """Glucose on a 5-minute grid that ends at the origin, oldest first, whatever the sensor's own interval.

    An origin is itself a reading, so interpolation never reaches for a later one.
    """
    glucose = timeline.glucose
    return np.interp(origin_s[:, None] - HISTORY_AGES_MIN * MINUTE_S, glucose.time_s, glucose.value)


def scaled_level(glucose_mg_dl: Floats) -> Floats:
    return (glucose_mg_dl - TYPICAL_GLUCOSE_MG_DL) / GLUCOSE_SPREAD_MG_DL


def recent_steps(timeline: Timeline, origin_s: Ints) -> Floats:
    """Origins x 5-minute steps x (level, change, bolus, carbs)."""
    history = glucose_history(timeline, origin_s)
    intakes = [_intake(timeline, channel, origin_s, HISTORY_AGES_MIN) for channel in TYPICAL_INTAKE]
    return np.stack([scaled_level(history[:, 1:]), np.diff(history) / TYPICAL_STEP_MG_DL, *intakes], axis=-1)


def recent_intakes(timeline: Timeline, origin_s: Ints) -> Floats:
    """Boluses and carbs by age, each with a flag for whether its log is being kept: missing is not zero."""
    amounts = [_intake(timeline, channel, origin_s, INTAKE_AGES_MIN) for channel in TYPICAL_INTAKE]
    return np.column_stack([*amounts, *(_is_kept(timeline[channel], origin_s) for channel in TYPICAL_INTAKE)])


def time_of_day(timeline: Timeline, origin_s: Ints) -> Floats:
    angle = 2 * np.pi * (timeline.local_s(origin_s) % DAY_S) / DAY_S
    return np.column_stack([wave(cycles * angle) for cycles in (1, 2) for wave in (np.sin, np.cos)])


def _intake(timeline: Timeline, channel: Channel, origin_s: Ints, ages_min: Ints) -> Floats:
    amounts = np.diff(timeline[channel].total_until(origin_s[:, None] - ages_min * MINUTE_S))
    return np.log1p(amounts / TYPICAL_INTAKE[channel])


def _is_kept(log: Series, origin_s: Ints) -> Floats:
    return (log.count_until(origin_s) > log.count_until(origin_s - LOG_LAPSES_AFTER_S)).astype(float)
