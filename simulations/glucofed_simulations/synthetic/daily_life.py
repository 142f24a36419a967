"""Simulates daily life: planned meals and doses, with corrections for highs and sugar for lows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glucofed.physiology.compartments import Physiology, State
from glucofed.utils.arrays import Floats
from glucofed_simulations.synthetic.person import STEP_MIN, Person

LOW_MG_DL = 65
RESCUE_G = 15
RESCUE_PAUSE_MIN = 25
HIGH_MG_DL = 230
CORRECTION_GOAL_MG_DL = 140
CORRECTION_PAUSE_MIN = 150


@dataclass(frozen=True)
class SimulatedDays:
    glucose_mg_dl: Floats
    bolus_u: Floats


def simulate_days(people: Sequence[Person]) -> list[SimulatedDays]:
    """Simulate everyone at once. The glucose is interstitial, so it lags the blood as a sensor does."""

    def of_all(name: str) -> Floats:
        return np.array([getattr(person, name) for person in people]).T

    body = Physiology(*np.array([person.body for person in people]).T)
    eaten_g, bolus_u, looks = of_all("eaten_g"), of_all("meal_bolus_u"), of_all("looks_at_sensor") > 0
    sensitivity = body.insulin_sensitivity_ml_uu_min * of_all("sensitivity_factor")
    basal_glucose = body.basal_glucose_mg_dl * of_all("basal_glucose_factor")
    correction_factor, to_milli_per_kg_min = of_all("correction_mg_dl_per_u"), 1000 / of_all("weight_kg") / STEP_MIN

    state, glucose = body.at_rest(), np.zeros_like(eaten_g)
    since_bolus_min, since_rescue_min = np.full((2, len(people)), np.inf)
    for step in range(len(glucose)):
        seen = glucose[step] = state[State.INTERSTITIAL_GLUCOSE_MG_DL]
        rescues = looks[step] & (seen < LOW_MG_DL) & (since_rescue_min >= RESCUE_PAUSE_MIN)
        corrects = looks[step] & (seen > HIGH_MG_DL) & (since_bolus_min >= CORRECTION_PAUSE_MIN)
        bolus_u[step] += corrects * (seen - CORRECTION_GOAL_MG_DL) / correction_factor
        since_bolus_min = np.where(bolus_u[step] > 0, 0, since_bolus_min) + STEP_MIN
        since_rescue_min = np.where(rescues, 0, since_rescue_min) + STEP_MIN
        now = body._replace(insulin_sensitivity_ml_uu_min=sensitivity[step], basal_glucose_mg_dl=basal_glucose[step])
        insulin = body.basal_insulin_mu_kg_min + bolus_u[step] * to_milli_per_kg_min
        state = now.advance(state, STEP_MIN, insulin, (eaten_g[step] + RESCUE_G * rescues) * to_milli_per_kg_min)
    return list(map(SimulatedDays, glucose.T, bolus_u.T))
