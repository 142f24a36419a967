"""Inputs from a pump, a diary or a tracker. Each log has a flag for whether it is kept: missing is not zero."""

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints, Mask

TYPICAL_INTAKE = {Channel.BOLUS: 1.0, Channel.CARBS: 10.0}
# The bins are narrow where timing matters most, and reach back as far as rapid insulin acts.
INTAKE_AGES_MIN = np.array([300, 240, 180, 150, 120, 100, 80, 60, 45, 30, 20, 15, 10, 5, 0])
BASAL_AGES_MIN = np.array([240, 180, 120, 90, 60, 30, 15, 0])
ACTIVITY_AGES_MIN = np.array([720, 360, 180, 120, 60, 30, 15, 0])
TYPICAL_STEPS = 500
# Added to the day's mean rate, so that a pump that hardly ran does not blow up the ratio.
LEAST_BASAL_U_PER_H = 0.2
LOG_LAPSES_AFTER_S = DAY_S
# A pump's upload may lag a little behind the sensor's.
BASAL_LAPSES_AFTER_S = 30 * MINUTE_S

# Weights by age: three decay, like insulin or carbs on board, and two rise and fall, like their action.
_AGE_MIN = (INTAKE_AGES_MIN[:-1] + INTAKE_AGES_MIN[1:])[:, None] / 2 / np.array([15, 45, 120, 20, 55])
ACTION_CURVES = np.exp(-_AGE_MIN) * _AGE_MIN ** np.array([0, 0, 0, 1, 1])


def intakes_by_age(timeline: Timeline, origin_s: Ints, ages_min: Ints) -> list[Floats]:
    """Boluses and carbs between each two ages, as multiples of a typical intake."""
    return [amounts_by_age(timeline[channel], origin_s, ages_min) / unit for channel, unit in TYPICAL_INTAKE.items()]


def insulin_carb_history(timeline: Timeline, origin_s: Ints) -> Floats:
    """The boluses and carbohydrates of the last five hours, scaled.

    Args:
        timeline: The patient's records. None after an origin is read for that origin's row.
        origin_s: The times of the readings from which forecasts start, in seconds since 1970.

    Returns:
        30 columns for each origin: 14 spans of time for boluses, 14 for carbohydrates, and for each of the two a flag
        that says whether anything was logged in the last day.
    """
    return np.column_stack(_intake_history(intakes_by_age(timeline, origin_s, INTAKE_AGES_MIN), timeline, origin_s))


def intake_history_and_action(timeline: Timeline, origin_s: Ints) -> Floats:
    """`insulin_carb_history`, and then how much of the boluses and of the carbs is active by each of the curves."""
    amounts = intakes_by_age(timeline, origin_s, INTAKE_AGES_MIN)
    active = (2 * np.log1p(each @ ACTION_CURVES / 4) for each in amounts)
    return np.column_stack([*_intake_history(amounts, timeline, origin_s), *active])


def _intake_history(amounts: list[Floats], timeline: Timeline, origin_s: Ints) -> list[Floats]:
    return [*map(np.log1p, amounts), *(is_logged(timeline[channel], origin_s) for channel in TYPICAL_INTAKE)]


def recent_basal(timeline: Timeline, origin_s: Ints) -> Floats:
    """A closed-loop pump sets its basal rate from its own forecast, so the rate hints at what is coming."""
    rates = basal_by_age(timeline, origin_s, BASAL_AGES_MIN)
    return np.column_stack([rates, is_basal_logged(timeline, origin_s)])


def basal_by_age(timeline: Timeline, origin_s: Ints, ages_min: Ints) -> Floats:
    """The rate between each two ages and now, against its mean over the last day."""
    basal = timeline.without_day_totals()[Channel.BASAL]
    if not len(basal):
        return np.zeros((len(origin_s), len(ages_min)))
    rates = np.column_stack([_mean_rates(basal, origin_s, ages_min), _rate_at(basal, origin_s)])
    usual = _mean_rates(basal, origin_s, np.array([DAY_S // MINUTE_S, 0]))
    relative = np.minimum((rates - usual) / (usual + LEAST_BASAL_U_PER_H), 3)
    return relative * ~has_basal_lapsed(timeline, origin_s)[:, None]


def recent_activity(timeline: Timeline, origin_s: Ints) -> Floats:
    steps = timeline[Channel.STEPS]
    by_age = np.log1p(amounts_by_age(steps, origin_s, ACTIVITY_AGES_MIN) / TYPICAL_STEPS)
    return np.column_stack([by_age, is_logged(steps, origin_s)])


def amounts_by_age(log: Series, origin_s: Ints, ages_min: Ints) -> Floats:
    return np.diff(log.total_until(origin_s - ages_min[:, None] * MINUTE_S), axis=0).T


def _rate_at(basal: Series, time_s: Ints) -> Floats:
    return np.where(time_s >= basal.time_s[0], basal.held_at(time_s), 0)


def _mean_rates(basal: Series, origin_s: Ints, ages_min: Ints) -> Floats:
    time_s = origin_s - ages_min[:, None] * MINUTE_S
    units = basal.integral_until(time_s) / HOUR_S
    return (np.diff(units, axis=0) / np.diff(time_s, axis=0) * HOUR_S).T


def is_logged(log: Series, origin_s: Ints) -> Floats:
    return (log.count_until(origin_s) > log.count_until(origin_s - LOG_LAPSES_AFTER_S)).astype(float)


def has_basal_lapsed(timeline: Timeline, origin_s: Ints) -> Mask:
    known = timeline.without_day_totals()
    return known.has_basal_ended(origin_s) & known.has_basal_ended(origin_s - BASAL_LAPSES_AFTER_S)


def is_basal_logged(timeline: Timeline, origin_s: Ints) -> Floats:
    return is_logged(timeline.without_day_totals()[Channel.BASAL], origin_s) * ~has_basal_lapsed(timeline, origin_s)
