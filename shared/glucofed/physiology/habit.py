"""How much insulin a patient usually takes, and the factors that follow from that."""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.physiology.on_board import ACTS_FOR_S, STEP_S, boluses_on_board_u
from glucofed.records.channels import Channel, Flag
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S, HOUR_S

HABIT_DAYS = 14
# The 1700 and 450 rules: each number, divided by the daily dose, gives a factor.
SENSITIVITY_RULE_MG_DL, CARB_RULE_G = 1700, 450
SENSITIVITY_RANGE_MG_DL_PER_U, CARB_RATIO_RANGE_G_PER_U = (5, 500), (1, 150)
# These stand in until a patient has doses on record.
TYPICAL_DAILY_U_PER_KG, TYPICAL_WEIGHT_KG, TYPICAL_PEAK_SHARE = 0.55, 72, 0.2

FactorSource = Literal["entered", "estimated", "assumed"]


class EnteredFactors(Settings):
    insulin_sensitivity_mg_dl_per_u: float | None = Field(
        None,
        ge=SENSITIVITY_RANGE_MG_DL_PER_U[0],
        le=SENSITIVITY_RANGE_MG_DL_PER_U[1],
        description="How far one unit of insulin lowers glucose.",
    )
    carb_ratio_g_per_u: float | None = Field(
        None,
        ge=CARB_RATIO_RANGE_G_PER_U[0],
        le=CARB_RATIO_RANGE_G_PER_U[1],
        description="The grams of carbohydrate that one unit of insulin covers.",
    )


class Factors(Settings):
    """Each was `entered`, is `estimated` from the daily dose, or is `assumed` for want of a whole day of doses."""

    insulin_sensitivity_mg_dl_per_u: float
    insulin_sensitivity_source: FactorSource
    carb_ratio_g_per_u: float
    carb_ratio_source: FactorSource


class Habit(NamedTuple):
    # The highest insulin on board of a usual day.
    peak_u: float
    is_peak_assumed: bool
    factors: Factors


def habit(timeline: Timeline, origin_s: int, entered: EnteredFactors) -> Habit:
    """From the days that have a bolus. The doses that are still acting do not count, since they are being judged."""
    boluses, basal = timeline[Channel.BOLUS], timeline.recorded_basal
    edges_s = origin_s - ACTS_FOR_S - DAY_S * np.arange(HABIT_DAYS, -1, -1)
    bolus_u = np.diff(boluses.total_until(edges_s))
    background_u = np.diff(timeline[Channel.LONG_INSULIN].total_until(edges_s))
    if len(basal):
        # A day's total of basal insulin is not known before that day has ended.
        has_totals = (timeline.flagged_s(Flag.DAY_TOTAL) <= origin_s).any()
        past_midnight_s = timeline.local_s(edges_s[-1:]) % DAY_S if has_totals else 0
        background_u += np.diff(basal.integral_until(edges_s - past_midnight_s)) / HOUR_S
    # Where basal insulin is not logged, it is taken to be half of the daily dose.
    daily_u = bolus_u + np.where(background_u > 0, background_u, bolus_u)
    daily_u = daily_u[(bolus_u > 0) & (edges_s[:-1] >= timeline.period_s[0])]
    weight_kg = next(reversed(timeline[Channel.WEIGHT].until(origin_s).value), TYPICAL_WEIGHT_KG)
    usual_u = float(np.median(daily_u) if len(daily_u) else TYPICAL_DAILY_U_PER_KG * weight_kg)
    factors = _factors(entered, usual_u, "estimated" if len(daily_u) else "assumed")

    on_board_u = boluses_on_board_u(boluses, int(edges_s[-1]), HABIT_DAYS * DAY_S - STEP_S)
    peaks_u = np.sort(on_board_u.reshape(HABIT_DAYS, -1).max(axis=1)[bolus_u > 0])
    if not len(peaks_u):
        return Habit(TYPICAL_PEAK_SHARE * usual_u, True, factors)
    # The lower median, so that one overdose in a record of two days is no habit.
    return Habit(float(peaks_u[(len(peaks_u) - 1) // 2]), False, factors)


def _factors(entered: EnteredFactors, daily_u: float, source: FactorSource) -> Factors:
    sensitivity, ratio = entered.insulin_sensitivity_mg_dl_per_u, entered.carb_ratio_g_per_u
    return Factors(
        insulin_sensitivity_mg_dl_per_u=sensitivity
        or np.clip(SENSITIVITY_RULE_MG_DL / daily_u, *SENSITIVITY_RANGE_MG_DL_PER_U),
        insulin_sensitivity_source="entered" if sensitivity else source,
        carb_ratio_g_per_u=ratio or np.clip(CARB_RULE_G / daily_u, *CARB_RATIO_RANGE_G_PER_U),
        carb_ratio_source="entered" if ratio else source,
    )
