"""The nine states, estimated from a record by an extended Kalman filter, and run on from there. Compiled by Numba.

Diaries miss meals, and physiology varies. So the filter also tracks the error in the gut's content, a drift of the
basal glucose, a drift of insulin sensitivity, the sensor's own slow noise, and a short-lived unexplained flux of
glucose. Without that flux, a fit explains why a slope lasts for minutes by a glucose effectiveness that no body has.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from glucofed.physiology.compartments import MAX_STEP_MIN, Physiology, State
from glucofed.utils.arrays import Floats, Ints

Function = TypeVar("Function", bound=Callable[..., Any])

GUT = int(State.GUT_MG_KG)
ACTION, PLASMA = int(State.INSULIN_ACTION_PER_MIN), int(State.PLASMA_GLUCOSE_MG_DL)
INTERSTITIAL = int(State.INTERSTITIAL_GLUCOSE_MG_DL)
# After the nine states come the drifts, what has just been taken, which enters over the next step, and the flux.
BASAL_DRIFT, SENSITIVITY_DRIFT, SENSOR_DRIFT, NEW_BOLUS, NEW_CARBS, FLUX, STATE_COUNT = range(9, 16)
# The states that are uncertain, in the order of the covariance matrix.
UNCERTAIN = (GUT, PLASMA, INTERSTITIAL, BASAL_DRIFT, SENSITIVITY_DRIFT, SENSOR_DRIFT, FLUX)
UNCERTAIN_COUNT = len(UNCERTAIN)
BASAL_MEMORY_MIN, SENSITIVITY_MEMORY_MIN, SENSOR_MEMORY_MIN, FLUX_MEMORY_MIN = 240.0, 600.0, 25.0, 10.0
SENSITIVITY_SD, MISCOUNT_SHARE, ROUNDING_SD_MG_DL = 0.2, 0.25, 1.1
# What a diary misses on average: some 15 g a day.
UNLOGGED_MG_KG_MIN = 0.15
# Errors follow Student's t distribution, whose heavy tails keep one unlogged meal from dominating the fit.
DEGREES_OF_FREEDOM = 6.0
# The columns of the steps. A reading is NaN where there is none.
MINUTES, BASAL_EXCESS, BOLUS, CARBS, READING = range(5)


def _compiled(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(function, cache=True, error_model="numpy"))
    except RuntimeError:  # Numba has no writable folder for its cache.
        return cast(Function, numba.njit(function, error_model="numpy"))


# Numba's cache goes by this file's date alone: touch it after a change to the rates.
_rates = cast(Any, numba.njit(Physiology.rates, error_model="numpy", inline="always"))


@_compiled
def _body(c: Floats) -> Physiology:
    return Physiology(c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9], c[10], c[11], c[12], c[13])


@_compiled
def _advance(body: Physiology, state: Floats, scratch: Floats, minutes: float, basal_excess: float) -> None:
    """In place, by the midpoint method as in `Physiology.advance`, and with the drifts' effect on plasma glucose."""
    parts = math.ceil(minutes / MAX_STEP_MIN - 0.2) or 1
    step_min, insulin = minutes / parts, body.basal_insulin_mu_kg_min + basal_excess + state[NEW_BOLUS] / minutes
    carbs = UNLOGGED_MG_KG_MIN + state[NEW_CARBS] / minutes
    state[NEW_BOLUS] = state[NEW_CARBS] = 0
    for _ in range(parts):
        drift = body.glucose_effectiveness_per_min * state[BASAL_DRIFT] + state[FLUX]
        drift -= state[SENSITIVITY_DRIFT] * state[ACTION] * state[PLASMA]
        rates = _rates(body, state, insulin, carbs)
        for index in range(9):
            scratch[index] = state[index] + step_min / 2 * rates[index]
        scratch[PLASMA] += step_min / 2 * drift
        rates = _rates(body, scratch, insulin, carbs)
        for index in range(9):
            state[index] += step_min * rates[index]
        state[PLASMA] = min(max(state[PLASMA] + step_min * drift, 10.0), 1000.0)


@_compiled
def _fading(body: Physiology, minutes: float) -> tuple[float, float, float, float, float, float]:
    """The fraction of an error that remains after one step: in the gut, the interstitium, each drift, the flux."""
    return (
        math.exp(-minutes * body.gut_absorption_per_min),
        math.exp(-minutes / body.sensor_lag_min),
        math.exp(-minutes / BASAL_MEMORY_MIN),
        math.exp(-minutes / SENSITIVITY_MEMORY_MIN),
        math.exp(-minutes / SENSOR_MEMORY_MIN),
        math.exp(-minutes / FLUX_MEMORY_MIN),
    )


@_compiled
def run_filter(constants: Floats, noise: Floats, steps: Floats, states: Floats) -> float:
    """The log likelihood of the readings, up to a constant. If `states` has rows, each step's state is put there.

    `noise` has the unlogged carbs in mg/kg per root minute, and the spreads of the basal drift, the sensor's drift
    and the flux.
    """
    body, state, scratch = _body(constants), np.zeros(STATE_COUNT), np.zeros(9)
    basal = body.basal_insulin_mu_kg_min
    state[0], state[1] = basal / body.dissociation_per_min, basal / body.insulin_absorption_per_min
    state[2], state[PLASMA] = basal / body.insulin_clearance_per_min, steps[0, READING]
    state[INTERSTITIAL] = state[PLASMA]
    spread = np.diag(np.array([200.0, 20.0, 20.0, noise[1], SENSITIVITY_SD, noise[2], noise[3]]) ** 2)
    shared, total, last_minutes = np.zeros(UNCERTAIN_COUNT), 0.0, -1.0
    gut, lag, basal_kept, sensitivity_kept, sensor_kept, flux_kept = _fading(body, 1.0)
    for row in range(len(steps)):
        minutes = steps[row, MINUTES]
        if minutes != last_minutes:
            gut, lag, basal_kept, sensitivity_kept, sensor_kept, flux_kept = _fading(body, minutes)
            last_minutes = minutes
        _advance(body, state, scratch, minutes, steps[row, BASAL_EXCESS])
        state[BASAL_DRIFT] *= basal_kept
        state[SENSITIVITY_DRIFT] *= sensitivity_kept
        state[SENSOR_DRIFT] *= sensor_kept
        state[FLUX] *= flux_kept
        miscounted = MISCOUNT_SHARE * steps[max(row - 1, 0), CARBS]
        state[NEW_BOLUS], state[NEW_CARBS] = steps[row, BOLUS], steps[row, CARBS]

        # The covariance goes through the linearised step: its rows first, and then its columns.
        damping = 1 / max(1 + minutes * (body.glucose_effectiveness_per_min + state[ACTION]) / 2, 0.5)
        kept = 2 * damping - 1
        by_gut = damping * body.absorbed_share * (1 - gut) / body.glucose_volume_dl_kg
        by_basal = damping * minutes * body.glucose_effectiveness_per_min
        by_sensitivity = -damping * minutes * state[ACTION] * state[PLASMA]
        for _ in range(2):
            for each in range(UNCERTAIN_COUNT):
                before = spread[1, each]
                after = kept * before + by_gut * spread[0, each] + by_basal * spread[3, each]
                after += by_sensitivity * spread[4, each] + damping * minutes * spread[6, each]
                spread[0, each] *= gut
                spread[1, each] = after
                spread[2, each] = lag * spread[2, each] + (1 - lag) * (before + after) / 2
                spread[3, each] *= basal_kept
                spread[4, each] *= sensitivity_kept
                spread[5, each] *= sensor_kept
                spread[6, each] *= flux_kept
            for one in range(UNCERTAIN_COUNT):
                for other in range(one):
                    spread[one, other], spread[other, one] = spread[other, one], spread[one, other]
        spread[0, 0] += noise[0] ** 2 * minutes + miscounted**2
        spread[3, 3] += noise[1] ** 2 * (1 - basal_kept**2)
        spread[4, 4] += SENSITIVITY_SD**2 * (1 - sensitivity_kept**2)
        spread[5, 5] += noise[2] ** 2 * (1 - sensor_kept**2)
        spread[6, 6] += noise[3] ** 2 * (1 - flux_kept**2)

        if not math.isnan(steps[row, READING]):
            for each in range(UNCERTAIN_COUNT):
                shared[each] = spread[2, each] + spread[5, each]
            precision = 1 / (shared[2] + shared[5] + ROUNDING_SD_MG_DL**2)
            surprise = steps[row, READING] - state[INTERSTITIAL] - state[SENSOR_DRIFT]
            tail = math.log1p(surprise**2 * precision / (DEGREES_OF_FREEDOM - 2))
            total += (math.log(precision) - (DEGREES_OF_FREEDOM + 1) * tail) / 2
            for one in range(UNCERTAIN_COUNT):
                gain = shared[one] * precision
                state[UNCERTAIN[one]] += gain * surprise
                for other in range(UNCERTAIN_COUNT):
                    spread[one, other] -= gain * shared[other]
        if len(states):
            states[row] = state
    return total


@_compiled
def simulate_ahead(constants: Floats, states: Floats, horizons_min: Ints) -> Floats:
    """From each state, the reading at each horizon if the basal rate is the usual one and nothing more is taken."""
    body, scratch, paths = _body(constants), np.zeros(9), np.zeros((len(states), len(horizons_min)))
    step_min = float(horizons_min[0])
    _, _, basal_kept, sensitivity_kept, sensor_kept, flux_kept = _fading(body, step_min)
    for row in range(len(states)):
        state = states[row].copy()
        for column in range(len(horizons_min)):
            _advance(body, state, scratch, step_min, 0.0)
            state[BASAL_DRIFT] *= basal_kept
            state[SENSITIVITY_DRIFT] *= sensitivity_kept
            state[SENSOR_DRIFT] *= sensor_kept
            state[FLUX] *= flux_kept
            paths[row, column] = state[INTERSTITIAL] + state[SENSOR_DRIFT]
    return paths
