"""A generated person: their physiology, and their planned meals and doses before any corrections."""

from dataclasses import dataclass

import numpy as np

from glucofed.physiology.compartments import Physiology
from glucofed.utils.arrays import Floats

STEP_MIN = 5
STEPS_PER_HOUR = 60 // STEP_MIN
STEPS_PER_DAY = 24 * STEPS_PER_HOUR
# Usual hour, usual grams, and the chance on a given day: three meals and two snacks.
MEALS = ((7.5, 45, 0.9), (12.8, 60, 0.95), (19.0, 70, 1.0), (16.0, 18, 0.5), (21.8, 15, 0.3))
# The glucose level at which a person's carb ratio exactly offsets a meal.
DOSING_LEVEL_MG_DL = 140


@dataclass(frozen=True)
class Person:
    """Each array has a value for each 5-minute step."""

    body: Physiology
    weight_kg: float
    basal_u_per_h: float
    correction_mg_dl_per_u: float
    eaten_g: Floats
    logged_carbs_g: Floats
    meal_bolus_u: Floats
    looks_at_sensor: Floats
    sensitivity_factor: Floats
    basal_glucose_factor: Floats


def draw_person(rng: np.random.Generator, days: int) -> Person:
    def around(typical: float, spread: float) -> float:
        return typical * float(np.exp(spread * np.clip(rng.normal(), -2, 2)))

    weight_kg, basal_mu_kg_min = around(74, 0.17), around(0.22, 0.2)
    body = Physiology(
        basal_insulin_mu_kg_min=basal_mu_kg_min,
        basal_glucose_mg_dl=around(138, 0.13),
        insulin_absorption_per_min=around(0.014, 0.2),
        insulin_action_per_min=around(0.016, 0.2),
        insulin_sensitivity_ml_uu_min=around(7.1e-4, 0.3),
        gut_absorption_per_min=around(0.012, 0.25),
        # The typical value would return glucose to basal within an hour, and real excursions last longer.
        glucose_effectiveness_per_min=around(0.012, 0.25),
        sensor_lag_min=around(8, 0.3),
    )
    carb_ratio = around(1.15, 0.1) * _balanced_g_per_u(body)
    steps = days * STEPS_PER_DAY
    eaten, logged, bolus = _meals(rng, days, carb_ratio, appetite=around(weight_kg / 80, 0.2))
    hour = np.arange(steps) % STEPS_PER_DAY / STEPS_PER_HOUR
    dawn = rng.uniform(0, 0.15) * np.cos(2 * np.pi * (hour - rng.normal(6, 1.5)) / 24)
    return Person(
        body=body,
        weight_kg=weight_kg,
        basal_u_per_h=basal_mu_kg_min * weight_kg * 60 / 1000,
        correction_mg_dl_per_u=6 * carb_ratio,
        eaten_g=eaten,
        logged_carbs_g=logged,
        meal_bolus_u=bolus,
        looks_at_sensor=(rng.random(steps) < np.where(hour > 6.5, 0.25, 0.08)).astype(float),
        sensitivity_factor=np.exp(random_drift(rng, steps, 0.2, memory_min=600) - dawn),
        basal_glucose_factor=np.exp(random_drift(rng, steps, 0.25, memory_min=240) + dawn),
    )


def random_drift(rng: np.random.Generator, steps: int, spread: float, memory_min: float) -> Floats:
    """Noise that drifts: a first-order autoregression with the given standard deviation."""
    from scipy.signal import lfilter  # The import takes a second, and a run on real data never needs it.

    kept = np.exp(-STEP_MIN / memory_min)
    return lfilter([spread * np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=steps))


def _balanced_g_per_u(body: Physiology) -> float:
    action_per_mu_kg = body.insulin_sensitivity_ml_uu_min / (body.insulin_clearance_per_min * body.insulin_volume_l_kg)
    return float(action_per_mu_kg * DOSING_LEVEL_MG_DL * body.glucose_volume_dl_kg / body.absorbed_share)


def _meals(rng: np.random.Generator, days: int, carb_ratio: float, appetite: float) -> tuple[Floats, Floats, Floats]:
    """Grams eaten, grams logged and units given. Carbs are miscounted, and boluses come early, late or never."""
    steps = days * STEPS_PER_DAY
    eaten, logged, bolus = np.zeros((3, steps))
    counting_error, forgetfulness, shift_h = rng.uniform(0.12, 0.3), rng.uniform(0.02, 0.12), rng.normal(0, 0.7)
    for usual_hour, usual_g, chance in MEALS:
        hour = 24 * np.arange(days) + usual_hour + shift_h + rng.normal(0, 0.7, days)
        step = np.clip((hour * STEPS_PER_HOUR).astype(int), 0, steps - 1)
        grams = appetite * usual_g * rng.lognormal(0, 0.3, days) * (rng.random(days) < chance)
        counted = np.round(grams * rng.lognormal(0, counting_error, days)) * (rng.random(days) > forgetfulness)
        np.add.at(eaten, step, grams)
        np.add.at(logged, step, counted)
        np.add.at(bolus, np.clip(step + rng.integers(-3, 5, days), 0, steps - 1), counted / carb_ratio)
    return eaten, logged, bolus
