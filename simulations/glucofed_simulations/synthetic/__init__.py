"""Generated patients: a person's habits, run through the compartment model and read by an imperfect sensor."""

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.timeline import SYNTHETIC_PREFIX, Series, Timeline
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Floats
from glucofed.utils.seeds import derive_seed
from glucofed_simulations.synthetic.daily_life import SimulatedDays, simulate_days
from glucofed_simulations.synthetic.person import STEP_MIN, Person, draw_person
from glucofed_simulations.synthetic.sensor import read_sensor

START_S = int(np.datetime64("2025-01-06", "s").astype(np.int64))
PEOPLE_PER_BATCH = 200


def generate_cohort(patients: int, days: int, seed: int) -> list[Timeline]:
    """Patient number n depends on the seed and n alone, so a larger cohort extends a smaller one."""
    timelines: list[Timeline] = []
    for first in range(0, patients, PEOPLE_PER_BATCH):
        numbers = range(first + 1, min(first + PEOPLE_PER_BATCH, patients) + 1)
        generators = [_generator(number, seed) for number in numbers]
        people = [draw_person(rng, days) for rng in generators]
        timelines += map(_records, numbers, people, simulate_days(people), generators)
    return timelines


def generated_person(number: int, days: int, seed: int) -> Person:
    """The true parameters and habits of a patient of `generate_cohort`."""
    return draw_person(_generator(number, seed), days)


def _generator(number: int, seed: int) -> np.random.Generator:
    return np.random.default_rng(derive_seed(seed, "synthetic", number))


def _records(number: int, person: Person, course: SimulatedDays, rng: np.random.Generator) -> Timeline:
    """What the devices and the diary would hold. Sensors and logs differ by number, so any cohort has a mix."""
    time_s = START_S + STEP_MIN * MINUTE_S * np.arange(len(course.glucose_mg_dl))

    def log(amounts: Floats) -> Series:
        return Series(time_s[amounts > 0], amounts[amounts > 0])

    interval_min = 15 if number % 3 == 0 else 5
    steps, readings = read_sensor(course.glucose_mg_dl, interval_min, rng)
    channels = {Channel.GLUCOSE: Series(time_s[steps], readings)}
    if number % 7 != 0:
        channels[Channel.BOLUS] = log(course.bolus_u.round(2))
        channels[Channel.BASAL] = Series(time_s[:1], np.array([round(person.basal_u_per_h, 2)]))
        if number % 4 != 0:
            channels[Channel.CARBS] = log(person.logged_carbs_g)
    return Timeline(f"{SYNTHETIC_PREFIX}{number:02}", channels)
