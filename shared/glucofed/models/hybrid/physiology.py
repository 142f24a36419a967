"""The nine-state model as a forecaster: fitted to one patient, with its states estimated up to the origin."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.features.split import TrainingData
from glucofed.features.windows import HORIZONS_MIN, Windows
from glucofed.models.base import LocalForecaster
from glucofed.physiology import fitting
from glucofed.physiology.compartments import Physiology, State
from glucofed.records.channels import PLAUSIBLE_RANGE, Channel
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, Floats, Ints

# Scales for the nine states minus their resting values, the filter's three drifts, and the newest dose and meal.
STATE_SCALES = np.array([30, 30, 3, 200, 200, 300, 0.005, 60, 60, 30, 0.2, 5, 50, 500])
STATE_COUNT = len(STATE_SCALES)


class PhysiologySettings(Settings):
    # This is used if the patient's records have no weight.
    weight_kg: float = Field(ge=PLAUSIBLE_RANGE[Channel.WEIGHT][0], le=PLAUSIBLE_RANGE[Channel.WEIGHT][1])
    days: float = Field(ge=1, le=60)
    sweeps: int = Field(ge=20, le=100_000)


@dataclass(frozen=True)
class StatesAndPath:
    """A `Feature`: the scaled states at the origin, and then the change in mg/dL at each horizon."""

    values: tuple[float, ...]
    weight_kg: float

    def __call__(self, timeline: Timeline, origin_s: Ints) -> Floats:
        states, paths = fitting.states_and_paths(
            timeline, origin_s, np.array(self.values), self.weight_kg, HORIZONS_MIN
        )
        fitted = dict(zip(fitting.BODY_PRIORS, self.values, strict=False))
        at_rest = np.append(Physiology(**fitted).at_rest(), np.zeros(STATE_COUNT - len(State)))
        return np.column_stack(
            [(states[:, :STATE_COUNT] - at_rest) / STATE_SCALES, paths - timeline.glucose.held_at(origin_s)[:, None]]
        )


class PhysiologyForecaster(LocalForecaster):
    """Untrained, it has the medians of the priors."""

    name = "physiology"
    settings_type = PhysiologySettings
    can_pool = False
    settings: PhysiologySettings

    def initial_parameters(self, seed: int) -> Arrays:
        unfitted = {each.name: np.zeros(len(fitting.PRIORS)) for each in fields(fitting.Posterior)}
        return unfitted | {
            "median": fitting.MEDIANS.copy(),
            "weight_kg": np.array(self.settings.weight_kg),
            "lacks_insulin": np.zeros(()),
        }

    def migrated(self, parameters: Arrays) -> Arrays:
        """Format 1 lacks the last parameter, the unexplained flux. With next to none, it forecasts as it did."""
        no_flux = dict.fromkeys(("median", "lower", "upper"), fitting.NOISE_RANGE[0])
        return {
            name: np.append(array, no_flux.get(name, array[-1])) if array.shape == (len(fitting.PRIORS) - 1,) else array
            for name, array in parameters.items()
        }

    @property
    def course(self) -> StatesAndPath:
        weight_kg = float(np.clip(self.parameters["weight_kg"], *PLAUSIBLE_RANGE[Channel.WEIGHT]))
        return StatesAndPath(tuple(self.parameters["median"].clip(min=1e-9).tolist()), weight_kg)

    @property
    def posterior(self) -> fitting.Posterior | None:
        arrays = {each.name: self.parameters[each.name] for each in fields(fitting.Posterior)}
        return fitting.Posterior(**arrays) if arrays["upper"].all() else None

    def predict_change(self, windows: Windows) -> Floats:
        return windows.feature(self.course)[:, STATE_COUNT:]

    def fit(self, data: TrainingData, seed: int) -> Self:
        """Fit to the last days of the training part."""
        known = data.train.timeline.until(int(data.train.origin_s.max()))
        known = known.since(int(data.train.origin_s.min()))
        weight_kg = fitting.recorded_weight_kg(known, self.settings.weight_kg)
        posterior = fitting.fit(
            fitting.last_logged_days(known, self.settings.days), weight_kg, self.settings.sweeps, seed
        )
        facts = {"weight_kg": weight_kg, "lacks_insulin": float(not fitting.has_insulin_log(known))}
        return self.with_parameters(vars(posterior) | {name: np.array(fact) for name, fact in facts.items()})

    def fit_warnings(self) -> list[str]:
        doubt = self.posterior and self.posterior.convergence_warning()
        causes = [f"within the train part {fitting.NO_INSULIN}"] * bool(self.parameters["lacks_insulin"]) + (
            [doubt] if doubt else []
        )
        return [f"In the physiological model, {cause}." for cause in causes]

    def batches_per_request(self) -> int:
        return self.settings.sweeps
