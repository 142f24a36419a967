"""One patient's parameters: their priors, their posterior, and the states that follow from them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from glucofed.features.logs import has_basal_lapsed
from glucofed.physiology import sampler
from glucofed.physiology.compartments import Physiology
from glucofed.records.channels import Channel
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints

DEFAULT_WEIGHT_KG = 70.0
STEP_S = 5 * MINUTE_S
# After a day without readings, the earlier state no longer has any effect.
MAX_STEPS_IN_GAP = DAY_S // STEP_S
WARM_UP_S = 6 * DAY_S
MAX_R_HAT, MIN_EFFECTIVE_DRAWS = 1.1, 30
# A parameter is identified if the data at least halves the width of its prior.
MAX_SHARE_OF_PRIOR = 0.5
# The model is only approximate, so the likelihood is tempered. The weight was chosen on generated patients.
LIKELIHOOD_WEIGHT = 0.5
NO_INSULIN = "there is no insulin log, so the action of insulin cannot be fitted"


class Prior(NamedTuple):
    """Log-normal."""

    median: float
    log_sd: float


BODY_PRIORS = {
    "basal_glucose_mg_dl": Prior(135, 0.25),
    "glucose_effectiveness_per_min": Prior(0.012, 0.6),
    "insulin_sensitivity_ml_uu_min": Prior(7.1e-4, 0.7),
    "insulin_absorption_per_min": Prior(0.014, 0.3),
    "insulin_action_per_min": Prior(0.014, 0.4),
    "gut_absorption_per_min": Prior(0.012, 0.5),
    # This also absorbs a wrong body weight or habitual miscounting of carbs, so it may exceed 1.
    "absorbed_share": Prior(0.9, 0.4),
    "sensor_lag_min": Prior(8, 0.25),
}
NOISE_PRIORS = {
    "unlogged_carbs_mg_kg": Prior(12, 0.25),
    "basal_drift_mg_dl": Prior(35, 0.2),
    "sensor_noise_mg_dl": Prior(5, 0.7),
    "unexplained_flux_mg_dl_min": Prior(0.7, 0.7),
}
PRIORS = BODY_PRIORS | NOISE_PRIORS
MEDIANS, LOG_SDS = np.array(list(PRIORS.values()), float).T
# Further out than this, a step of the integrator could be unstable.
MAX_PRIOR_SDS = 4
NOISE_RANGE = (1e-9, 1000.0)
_TYPICAL = np.array(Physiology(), float)
_FITTED = [Physiology._fields.index(name) for name in BODY_PRIORS]


@dataclass(frozen=True)
class Posterior:
    """Each array has a value for each of `PRIORS`. `lower` and `upper` bound the 90% interval."""

    median: Floats
    lower: Floats
    upper: Floats
    acceptance: Floats
    r_hat: Floats
    effective_draws: Floats

    @property
    def identified(self) -> list[bool]:
        return (np.log(self.upper / self.lower) < MAX_SHARE_OF_PRIOR * 2 * 1.645 * LOG_SDS).tolist()

    def convergence_warning(self) -> str | None:
        """Why the chain has not converged, if it has not."""
        unsettled = (self.r_hat > MAX_R_HAT) | (self.effective_draws < MIN_EFFECTIVE_DRAWS)
        if not unsettled.any():
            return None
        return (
            f"the chain has not converged for {', '.join(np.array(list(PRIORS))[unsettled])} (R-hat up to "
            f"{self.r_hat.max():.2f}, and as few as {self.effective_draws.min():.0f} effective draws). Give it more "
            "sweeps"
        )


def has_insulin_log(timeline: Timeline) -> bool:
    return bool(len(timeline[Channel.BOLUS]))


def recorded_weight_kg(timeline: Timeline, default_kg: float) -> float:
    weights = timeline[Channel.WEIGHT].value
    return float(weights[-1]) if len(weights) else default_kg


def last_logged_days(timeline: Timeline, days: float) -> Timeline:
    """A diary often ends before the sensor's record does, and the days after it would pass for days without insulin."""
    doses_s, readings_s = timeline[Channel.BOLUS].time_s, timeline.glucose.time_s
    if len(doses_s) and doses_s[-1] > readings_s[0]:
        timeline = timeline.until(int(doses_s[-1]) + DAY_S // 4)
    return timeline.since(int(timeline.glucose.time_s[-1] - days * DAY_S))


def fit(timeline: Timeline, weight_kg: float, sweeps: int, seed: int) -> Posterior:
    return _posterior(_steps(timeline, weight_kg)[1].tobytes(), sweeps, seed)


@lru_cache(maxsize=64)
def _posterior(packed_steps: bytes, sweeps: int, seed: int) -> Posterior:
    """The result is cached, since every hybrid model in a study asks for the same posterior."""
    from glucofed.physiology.filtering import READING, STATE_COUNT, run_filter

    steps, no_states = np.frombuffer(packed_steps).reshape(-1, READING + 1).copy(), np.zeros((0, STATE_COUNT))

    def log_density(deviations: Floats) -> float:
        if np.abs(deviations).max() > MAX_PRIOR_SDS:
            return -np.inf
        constants, noise = _constants(MEDIANS * np.exp(LOG_SDS * deviations))
        return LIKELIHOOD_WEIGHT * run_filter(constants, noise, steps, no_states) - float(deviations @ deviations) / 2

    chain = sampler.sample(log_density, np.zeros(len(PRIORS)), np.ones(len(PRIORS)), sweeps, seed)
    quantiles = MEDIANS * np.exp(LOG_SDS * np.quantile(chain.draws, [0.5, 0.05, 0.95], axis=0))
    median, lower, upper = quantiles
    return Posterior(median, lower, upper, chain.acceptance, chain.r_hat(), chain.effective_draws())


def states_and_paths(
    timeline: Timeline, origin_s: Ints, values: Floats, weight_kg: float, horizons_min: Ints
) -> tuple[Floats, Floats]:
    """At each origin, from the records up to it: the states, and the readings that would follow at even horizons."""
    from glucofed.physiology.filtering import STATE_COUNT, run_filter, simulate_ahead

    time_s, steps = _steps(timeline.until(int(origin_s.max())).since(int(origin_s.min()) - WARM_UP_S), weight_kg)
    lowest, highest = (MEDIANS * np.exp(side * MAX_PRIOR_SDS * LOG_SDS) for side in (-1, 1))
    body = slice(len(BODY_PRIORS))
    constants, noise = _constants(
        np.append(values[body].clip(lowest[body], highest[body]), values[body.stop :].clip(*NOISE_RANGE))
    )
    run_filter(constants, noise, steps, states := np.zeros((len(steps), STATE_COUNT)))
    at_origins = states[np.searchsorted(time_s, origin_s)]
    return at_origins, simulate_ahead(constants, at_origins, horizons_min)


def _constants(values: Floats) -> tuple[Floats, Floats]:
    constants = _TYPICAL.copy()
    constants[_FITTED] = values[: len(_FITTED)]
    return constants, values[len(_FITTED) :]


def _steps(timeline: Timeline, weight_kg: float) -> tuple[Ints, Floats]:
    """The end of each step, and the steps as the filter takes them. Every reading ends a step.

    The basal rate enters as its difference from the last day's mean. Long-acting insulin is taken to be constant.
    """
    glucose = timeline.glucose
    gaps_s = np.diff(glucose.time_s, prepend=glucose.time_s[0] - STEP_S)
    counts = np.ceil(gaps_s / STEP_S - 0.05).clip(1, MAX_STEPS_IN_GAP).astype(int)
    ends = np.cumsum(counts) - 1
    length_s, steps_left = (
        np.minimum(gaps_s / counts, 1.05 * STEP_S).repeat(counts),
        ends.repeat(counts) - np.arange(counts.sum()),
    )
    time_s = glucose.time_s.repeat(counts) - (steps_left * length_s).astype(np.int64)
    readings = np.full(len(time_s), np.nan)
    readings[ends] = glucose.value

    start_s = np.maximum(np.append(time_s[0] - STEP_S, time_s[:-1]), time_s - 2 * STEP_S)
    basal, excess_u_per_h = timeline.without_day_totals()[Channel.BASAL], np.zeros(len(time_s))
    if len(basal):
        day_s = np.clip(time_s - basal.time_s[0], 1, DAY_S)
        usual = (basal.integral_until(time_s) - basal.integral_until(time_s - day_s)) / day_s
        is_known = (start_s >= basal.time_s[0]) & ~has_basal_lapsed(timeline, start_s)
        excess_u_per_h = np.where(is_known, basal.held_at(start_s) - usual, 0)
    taken = (
        timeline[each].total_until(time_s) - timeline[each].total_until(start_s)
        for each in (Channel.BOLUS, Channel.CARBS)
    )
    per_kg = [1000 * each / weight_kg for each in (excess_u_per_h / 60, *taken)]
    return time_s, np.column_stack([length_s / MINUTE_S, *per_kg, readings])
