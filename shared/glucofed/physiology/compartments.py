"""The nine-state model of Cappon et al. 2023: subcutaneous insulin, the gut, and minimal-model glucose kinetics.

Every quantity may be an array, which simulates many people at once.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from glucofed.utils.arrays import Floats

Value = Floats | float
MAX_STEP_MIN = 2.5


class State(IntEnum):
    INSULIN_DEPOT_MU_KG = 0
    INSULIN_MONOMERS_MU_KG = 1
    PLASMA_INSULIN_MU_KG = 2
    STOMACH_SOLID_MG_KG = 3
    STOMACH_LIQUID_MG_KG = 4
    GUT_MG_KG = 5
    INSULIN_ACTION_PER_MIN = 6
    PLASMA_GLUCOSE_MG_DL = 7
    INTERSTITIAL_GLUCOSE_MG_DL = 8


class Physiology(NamedTuple):
    """Defaults are typical values. The paper's symbol follows each."""

    basal_insulin_mu_kg_min: Value = 0.2
    basal_glucose_mg_dl: Value = 119.0  # Gb
    dissociation_per_min: Value = 0.026  # kd
    insulin_absorption_per_min: Value = 0.014  # ka2
    insulin_clearance_per_min: Value = 0.127  # ke
    insulin_volume_l_kg: Value = 0.135  # VI
    insulin_action_per_min: Value = 0.012  # p2
    insulin_sensitivity_ml_uu_min: Value = 7.1e-4  # SI
    gastric_emptying_per_min: Value = 0.18  # kgri and kempt
    gut_absorption_per_min: Value = 0.012  # kabs
    absorbed_share: Value = 0.9  # f
    glucose_effectiveness_per_min: Value = 0.025  # SG
    glucose_volume_dl_kg: Value = 1.45  # VG
    sensor_lag_min: Value = 7.0  # alpha

    def at_rest(self) -> Floats:
        """The steady state on basal insulin, with no food."""
        rates = (self.dissociation_per_min, self.insulin_absorption_per_min, self.insulin_clearance_per_min)
        insulin = [self.basal_insulin_mu_kg_min / rate for rate in rates]
        return np.array(np.broadcast_arrays(*insulin, 0, 0, 0, 0, self.basal_glucose_mg_dl, self.basal_glucose_mg_dl))

    def rates(self, state: Floats, insulin_mu_kg_min: Value, carbs_mg_kg_min: Value) -> tuple[Value, ...]:
        """The change of each state per minute. The filter compiles this very function, so it stays plain arithmetic."""
        depot, monomers, plasma_insulin = state[0], state[1], state[2]
        solid, liquid, gut = state[3], state[4], state[5]
        action, glucose, interstitial = state[6], state[7], state[8]
        dissociated, absorbed = self.dissociation_per_min * depot, self.insulin_absorption_per_min * monomers
        ground, emptied = self.gastric_emptying_per_min * solid, self.gastric_emptying_per_min * liquid
        digested = self.gut_absorption_per_min * gut
        above_basal_mu_kg = plasma_insulin - self.basal_insulin_mu_kg_min / self.insulin_clearance_per_min
        full_action = self.insulin_sensitivity_ml_uu_min * above_basal_mu_kg / self.insulin_volume_l_kg
        appearing = self.absorbed_share * digested / self.glucose_volume_dl_kg
        return (
            insulin_mu_kg_min - dissociated,
            dissociated - absorbed,
            absorbed - self.insulin_clearance_per_min * plasma_insulin,
            carbs_mg_kg_min - ground,
            ground - emptied,
            emptied - digested,
            self.insulin_action_per_min * (full_action - action),
            self.glucose_effectiveness_per_min * (self.basal_glucose_mg_dl - glucose) - action * glucose + appearing,
            (glucose - interstitial) / self.sensor_lag_min,
        )

    def advance(self, state: Floats, minutes: float, insulin_mu_kg_min: Value, carbs_mg_kg_min: Value) -> Floats:
        """The state after some minutes of constant input, by the midpoint method."""
        steps = int(np.ceil(minutes / MAX_STEP_MIN))
        step_min = minutes / steps
        for _ in range(steps):
            midpoint = state + step_min / 2 * np.array(self.rates(state, insulin_mu_kg_min, carbs_mg_kg_min))
            state = state + step_min * np.array(self.rates(midpoint, insulin_mu_kg_min, carbs_mg_kg_min))
        return state
