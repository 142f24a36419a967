"""The kinds of record, under their column names in the plain table."""

from enum import StrEnum


class Channel(StrEnum):
    GLUCOSE = "glucose_mg_dl"
    FINGERSTICK = "fingerstick_mg_dl"
    BOLUS = "bolus_u"
    BASAL = "basal_u_per_h"
    LONG_INSULIN = "long_insulin_u"
    CARBS = "carbs_g"
    KETONE = "ketone_mmol_l"
    HEART_RATE = "heart_rate_bpm"
    STEPS = "steps"
    CALORIES = "calories_kcal"
    DISTANCE = "distance_m"


# A value outside these bounds is a fault of the device or the typist.
PLAUSIBLE_RANGE: dict[Channel, tuple[float, float]] = {
    Channel.GLUCOSE: (20, 600),
    Channel.FINGERSTICK: (10, 1000),
    Channel.BOLUS: (0, 100),
    Channel.BASAL: (0, 35),
    Channel.LONG_INSULIN: (0, 300),
    Channel.CARBS: (0, 500),
    Channel.KETONE: (0, 20),
    Channel.HEART_RATE: (20, 260),
    Channel.STEPS: (0, 200_000),
    Channel.CALORIES: (0, 20_000),
    Channel.DISTANCE: (0, 500_000),
}

# Things taken: a zero means that nothing happened, so it is no record.
INTAKES = frozenset({Channel.BOLUS, Channel.LONG_INSULIN, Channel.CARBS})
# Quantities that add up when two fall on the same moment; the other channels are levels.
AMOUNTS = INTAKES | {Channel.STEPS, Channel.CALORIES, Channel.DISTANCE}
