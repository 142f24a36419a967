"""Inputs from the last two hours, scaled by fixed constants so that no patient's data sets a scale."""

import numpy as np

from glucofed.features.logs import intakes_by_age
from glucofed.features.windows import HISTORY_MIN, STEP_MIN
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints

TYPICAL_GLUCOSE_MG_DL = 150
GLUCOSE_SPREAD_MG_DL = 60
TYPICAL_STEP_MG_DL = 6
TYPICAL_RANGE_MG_DL = 40
MAGNIFIED_MG_DL = 20
TREND_OVER_MIN = 15
# These lie between the values for a 5-minute and a 15-minute sensor.
MIDDLE_INTERVAL_S, MIDDLE_READINGS = 10 * MINUTE_S, 16

HISTORY_AGES_MIN = np.arange(HISTORY_MIN, -1, -STEP_MIN)


def glucose_at_ages(timeline: Timeline, origin_s: Ints, ages_min: Ints = HISTORY_AGES_MIN) -> Floats:
    """Glucose on a grid that ends at the origin, oldest first, whatever the sensor's own interval.

    An origin is itself a reading, so interpolation never reaches for a later one.
    """
    glucose = timeline.glucose
    # One age at a time the look-ups are in order, which is several times quicker.
    return np.interp(origin_s - ages_min[:, None] * MINUTE_S, glucose.time_s, glucose.value).T


def trend_mg_dl_per_min(timeline: Timeline, origin_s: Ints) -> Floats:
    return np.diff(glucose_at_ages(timeline, origin_s, np.array([TREND_OVER_MIN, 0])))[:, 0] / TREND_OVER_MIN


def scaled_level(glucose_mg_dl: Floats) -> Floats:
    return (glucose_mg_dl - TYPICAL_GLUCOSE_MG_DL) / GLUCOSE_SPREAD_MG_DL


def around_present(history_mg_dl: Floats) -> Floats:
    """Levels, with their distance from the last one magnified. A small network is slow to find a slope otherwise."""
    now = history_mg_dl[:, -1:]
    return (history_mg_dl - now) / MAGNIFIED_MG_DL + scaled_level(now) / 2


def present_mg_dl(last_around_present: Floats) -> Floats:
    return 2 * last_around_present * GLUCOSE_SPREAD_MG_DL + TYPICAL_GLUCOSE_MG_DL


def recent_steps(timeline: Timeline, origin_s: Ints) -> Floats:
    """Origins x 5-minute steps x (level, change, bolus, carbs)."""
    history = glucose_at_ages(timeline, origin_s)
    intakes = map(np.log1p, intakes_by_age(timeline, origin_s, HISTORY_AGES_MIN))
    return np.stack([scaled_level(history[:, 1:]), np.diff(history) / TYPICAL_STEP_MG_DL, *intakes], axis=-1)


def glucose_history(timeline: Timeline, origin_s: Ints) -> Floats:
    """The last two hours of glucose, scaled.

    Args:
        timeline: The patient's records. None after an origin is read for that origin's row.
        origin_s: The times of the readings from which forecasts start, in seconds since 1970.

    Returns:
        27 columns for each origin: the level, the 24 changes over 5 minutes, and the distances to the highest and the
        lowest value.
    """
    history = glucose_at_ages(timeline, origin_s)
    now = history[:, -1]
    extremes = np.column_stack([history.max(axis=1) - now, now - history.min(axis=1)]) / TYPICAL_RANGE_MG_DL
    return np.column_stack([scaled_level(now), np.diff(history) / TYPICAL_STEP_MG_DL, extremes])


def last_readings(timeline: Timeline, origin_s: Ints) -> Floats:
    """What the 5-minute grid loses: the sensor's interval, and whether a reading is an extra scan."""
    glucose = timeline.glucose
    count = glucose.count_until(origin_s)
    last_three = count[:, None] - np.array([3, 2, 1])
    in_history = count - glucose.count_until(origin_s - HISTORY_MIN * MINUTE_S)
    intervals, changes = np.diff(glucose.time_s[last_three]), np.diff(glucose.value[last_three])
    return np.column_stack([intervals / MIDDLE_INTERVAL_S - 1, changes / 10, 2 * (in_history / MIDDLE_READINGS - 1)])


def time_of_day(timeline: Timeline, origin_s: Ints) -> Floats:
    """The patient's local time of day.

    Args:
        timeline: The patient's records. None after an origin is read for that origin's row.
        origin_s: The times of the readings from which forecasts start, in seconds since 1970.

    Returns:
        4 columns for each origin: the sine and cosine of a cycle of 24 hours, and of one of 12 hours.
    """
    angle = 2 * np.pi * (timeline.local_s(origin_s) % DAY_S) / DAY_S
    return np.column_stack([wave(cycles * angle) for cycles in (1, 2) for wave in (np.sin, np.cos)])
