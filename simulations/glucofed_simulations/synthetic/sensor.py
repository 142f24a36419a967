"""A continuous glucose monitor, with its noise, drift, limits and gaps."""

import numpy as np

from glucofed.utils.arrays import Floats, Ints
from glucofed_simulations.synthetic.person import STEP_MIN, STEPS_PER_DAY, STEPS_PER_HOUR, random_drift

RANGE_MG_DL = (40, 400)
SENSOR_LIFE_DAYS = 10
WARM_UP_STEPS = 2 * STEPS_PER_HOUR
OUTAGES_PER_DAY = 0.3
LOST_READING_SHARE = 0.005


def read_sensor(glucose_mg_dl: Floats, interval_min: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """The steps at which there is a reading, and the readings."""
    count = len(glucose_mg_dl)
    gain = 1 + random_drift(rng, count, 0.04, memory_min=1440)
    noise = random_drift(rng, count, rng.uniform(4, 8), memory_min=25) + rng.normal(0, 1, count)
    readings = np.clip(np.round(glucose_mg_dl * gain + noise), *RANGE_MG_DL)

    step, life = np.arange(count), SENSOR_LIFE_DAYS * STEPS_PER_DAY
    taken = (step % (interval_min // STEP_MIN) == 0) & (rng.random(count) > LOST_READING_SHARE)
    taken &= (step + rng.integers(life)) % life >= WARM_UP_STEPS
    for start in rng.integers(count, size=rng.poisson(OUTAGES_PER_DAY * count / STEPS_PER_DAY)):
        taken[start : start + rng.integers(3, 2 * STEPS_PER_HOUR)] = False
    return step[taken], readings[taken]
