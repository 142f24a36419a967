"""The kinds of record, under their column names in the plain table."""

from enum import IntFlag, StrEnum


class Channel(StrEnum):
    GLUCOSE = "glucose_mg_dl"
    FINGERSTICK = "fingerstick_mg_dl"
    BOLUS = "bolus_u"
    BASAL = "basal_u_per_h"
    LONG_INSULIN = "long_insulin_u"
    CARBS = "carbs_g"
    GLYCAEMIC_LOAD = "glycaemic_load_g"
    KETONE = "ketone_mmol_l"
    WEIGHT = "weight_kg"
    HEART_RATE = "heart_rate_bpm"
    STEPS = "steps"
    CALORIES = "calories_kcal"
    DISTANCE = "distance_m"


class Event(StrEnum):
    """Records that modify a channel. Merging applies them, so no timeline has them."""

    # A rate that the pump is known to have delivered, for the record's duration.
    BASAL_SEGMENT = "basal_segment_u_per_h"
    # An amount that an automatic pump gave in place of its basal rate, about every 5 minutes.
    BASAL_DOSE = "basal_dose_u"
    # A day's basal insulin, stamped with its midnight. The duration is how much of the day it is known to cover.
    BASAL_TOTAL = "basal_total_u"
    # For these three, a duration of zero ends the one before.
    TEMPORARY_RATE = "temporary_basal_u_per_h"
    TEMPORARY_FACTOR = "temporary_basal_factor"
    SUSPENSION = "suspension"
    # The pump's records stop here, as the plain table states it.
    BASAL_END = "basal_end"
    # Grams to take off the carbs that were entered before.
    CARB_CORRECTION = "carb_correction_g"
    CLOCK_CHANGE = "clock_change_s"


Kind = Channel | Event


class Flag(IntFlag):
    """What is known of a sensor reading, or of a basal rate, beside its value."""

    LOW = 1
    HIGH = 2
    CLOCK_JUMP = 4  # The time since the reading before is not what the stamps say.
    TEST_START = 8  # The data set's own test part begins here.
    DAY_TOTAL = 16  # The basal rate was worked out from its day's total, so nobody knew it at the time.


# In place of flags, on carbs that were typed into a pump's bolus calculator.
IN_CALCULATOR = 1

# A value outside these bounds is a fault of the device or the typist.
PLAUSIBLE_RANGE: dict[Kind, tuple[float, float]] = {
    Channel.GLUCOSE: (20, 600),
    Channel.FINGERSTICK: (10, 1000),
    Channel.BOLUS: (0, 100),
    Channel.BASAL: (0, 35),
    Channel.LONG_INSULIN: (0, 300),
    Channel.CARBS: (0, 500),
    Channel.GLYCAEMIC_LOAD: (0, 500),
    Channel.KETONE: (0, 20),
    Channel.WEIGHT: (5, 400),
    Channel.HEART_RATE: (20, 260),
    Channel.STEPS: (0, 200_000),
    Channel.CALORIES: (0, 20_000),
    Channel.DISTANCE: (0, 500_000),
    Event.BASAL_SEGMENT: (0, 35),
    Event.BASAL_DOSE: (0, 3),
    Event.BASAL_TOTAL: (0, 300),
    Event.TEMPORARY_RATE: (0, 35),
    Event.TEMPORARY_FACTOR: (0, 10),
    Event.SUSPENSION: (0, 0),
    Event.BASAL_END: (0, 0),
    Event.CARB_CORRECTION: (0, 500),
    Event.CLOCK_CHANGE: (float("-inf"), float("inf")),
}
# No change of glucose, and so no error of a forecast, can be larger.
GLUCOSE_SPAN_MG_DL = PLAUSIBLE_RANGE[Channel.GLUCOSE][1] - PLAUSIBLE_RANGE[Channel.GLUCOSE][0]

# No meal has more servings or exchanges of carbs than this, so larger values are grams.
MAX_SERVINGS = 15

# The bounds of the target range.
LOW_MG_DL, HIGH_MG_DL = 70, 180
VERY_LOW_MG_DL, VERY_HIGH_MG_DL = 54, 250
# Beyond these, most sensors show only "low" or "high".
SENSOR_RANGE_MG_DL = (40, 400)

# For doses and meals, a zero means that nothing was taken, so it is not kept as a record.
INTAKES = frozenset({Channel.BOLUS, Channel.LONG_INSULIN, Channel.CARBS, Channel.GLYCAEMIC_LOAD})
BASAL_KINDS = frozenset({Channel.BASAL, *Event}) - {Event.CARB_CORRECTION, Event.CLOCK_CHANGE}
DOSE_KINDS = BASAL_KINDS | {Channel.BOLUS, Channel.LONG_INSULIN, Channel.CARBS, Event.CARB_CORRECTION}
ACTIVITY = frozenset({Channel.HEART_RATE, Channel.STEPS, Channel.CALORIES, Channel.DISTANCE})
# Quantities that add up when two fall on the same moment; the other channels are levels.
AMOUNTS = INTAKES | (ACTIVITY - {Channel.HEART_RATE})

# How users name a channel in `--column`.
SHORT_NAMES = {channel.name.lower(): channel for channel in Channel}
