"""A few small perceptrons over long context, averaged. Each forecasts its error."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import Field

from glucofed.features.split import TrainingData
from glucofed.features.windows import Feature, Windows
from glucofed.models.accuracy import relative_error
from glucofed.models.base import Forecaster, HeadForecaster, IntervalForecast, Members
from glucofed.models.horizons import IS_KNOT, KNOT_COUNT, KNOTS_TO_LEVELS, KNOTS_TO_PATH, TYPICAL_CHANGE_MG_DL
from glucofed.models.nn.head import head_equation_shapes, head_equations, solve_head
from glucofed.models.nn.mlp_inputs import (
    CHANGE_INPUTS,
    CONTEXT_INPUTS,
    INPUT_COUNT,
    INTAKE_INPUTS,
    INTAKE_SIGNS,
    inputs,
    is_monotone,
    keep_signs,
    make_monotone,
)
from glucofed.models.nn.mlp_outputs import TYPICAL_WIDTH, outputs
from glucofed.models.nn.network import NetworkForecaster, NetworkSettings
from glucofed.utils.arrays import Arrays, Floats, Shapes

if TYPE_CHECKING:
    from glucofed.models.nn.perceptrons import Perceptrons

# The first weights, as multiples of 1 / sqrt(inputs). The others start at zero.
INITIAL_SCALES = {"first": 1.0, "second": 1.0, "last": 0.3}

# These bound the time that a head takes, and the size of its statistics.
MAX_HEAD_UNITS, MAX_HEAD_WINDOWS = 512, 12_000
# Beside other patients' windows or fine-tuning, a sample of this size does as well. A head on its own needs more.
HEAD_SAMPLE_WINDOWS = 4000
# A row takes 5 kB while it is made.
HEAD_ROWS_AT_ONCE = 2000
# Ridge penalties, as multiples of `tune_ridge`. Most of the error at far horizons is chance.
RIDGE_BY_HORIZON = np.repeat(np.geomspace(1, 5.7, 4), KNOT_COUNT // 4)
HIDDEN_RIDGE, CHANGE_RIDGE, INTAKE_RIDGE, CONTEXT_RIDGE, GLOBAL_RIDGE = 0.4, 0.5, 0.1, 2.0, 5.0
# With this many days of data, a personal model goes half of the way to the patient's own head, or fine-tuned weights.
HEAD_PRIOR_DAYS, TUNE_PRIOR_DAYS = 8, 6


class MlpSettings(NetworkSettings):
    networks: int = Field(ge=1, le=16)
    hidden_size: int = Field(ge=1, le=512)
    input_dropout: float = Field(ge=0, le=0.9)
    tune_ridge: float = Field(gt=0, le=1e12)
    # Models of format 1 lack this setting, and were trained without the bounds.
    monotone: bool = False
    # They lack this one too.
    tune_full_days: float = Field(default=0, ge=0, le=10_000)


@dataclass(frozen=True, eq=False)
class Mlp(NetworkForecaster, HeadForecaster):
    """Its head is the linear path from the inputs, and the layer from the last hidden units to the change."""

    name = "mlp"
    settings_type = MlpSettings
    # A personal model stays near the global one, and a few days of validation would often reject it by chance.
    validation_tolerance = 0.02
    interval_prior_days = 3.0
    settings: MlpSettings

    def features(self) -> tuple[Feature, ...]:
        return (inputs,)

    def build(self) -> "Perceptrons":
        from glucofed.models.nn.perceptrons import Perceptrons

        return Perceptrons(self._shapes(), self.settings.input_dropout, self.settings.monotone)

    def initial_parameters(self, seed: int) -> Arrays:
        rng = np.random.default_rng(seed)
        return {
            name: (2 * rng.random(shape, np.float32) - 1) * INITIAL_SCALES.get(name, 0.0) / shape[1] ** 0.5
            for name, shape in self._shapes().items()
        }

    def with_parameters(self, parameters: Arrays) -> Self:
        """All new weights pass through here, so no server step, noise or head can break the signs."""
        if self.settings.monotone and not is_monotone(parameters):
            make_monotone(parameters := {name: array.copy() for name, array in parameters.items()})
        return super().with_parameters(parameters)

    def can_continue(self, other: Forecaster) -> bool:
        keeps_signs = isinstance(other, Mlp) and (other.settings.monotone or not self.settings.monotone)
        return keeps_signs and super().can_continue(other)

    def predict_interval(self, windows: Windows) -> IntervalForecast:
        change, spreads, _ = outputs(self.parameters, windows.feature(inputs))
        paths = (change @ KNOTS_TO_PATH, spreads[:, 0] @ KNOTS_TO_LEVELS, spreads[:, 1] @ KNOTS_TO_LEVELS)
        return IntervalForecast(*(path * TYPICAL_CHANGE_MG_DL.astype(np.float32) for path in paths))

    def predict_change(self, windows: Windows) -> Floats:
        return self.predict_interval(windows).change_mg_dl

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        """A personal head, fine-tuning, or the mean of the two, as validation favours."""
        days, with_head = data.train.days, self._with_own_head(data.train, HEAD_SAMPLE_WINDOWS)
        # More steps would mostly see the same few days again.
        step_share = (days + TUNE_PRIOR_DAYS) / (max(days, self.settings.tune_full_days) + TUNE_PRIOR_DAYS)
        tuned = self._fine_tuned(data, seed, days / (days + TUNE_PRIOR_DAYS), step_share)
        candidates = (with_head, tuned, with_head.towards(tuned.parameters, 0.5))
        return min(candidates, key=lambda candidate: relative_error(candidate, self, data.validation))

    def head_rows(self, windows: Windows) -> tuple[Floats, Floats]:
        sample = windows.thinned(MAX_HEAD_WINDOWS)
        rows = sample.feature(inputs)
        change, spreads, hidden = outputs(self.parameters, rows, self._head_units)
        features = np.concatenate([rows, hidden.reshape(len(rows), -1), np.ones_like(rows[:, :1])], axis=1)
        errors = (sample.actual_mg_dl[:, IS_KNOT] - sample.now_mg_dl[:, None]) / TYPICAL_CHANGE_MG_DL[IS_KNOT]
        # As in training, a window with a wide interval counts for less.
        root_weight = np.sqrt(TYPICAL_WIDTH / 2 / spreads.mean(axis=(1, 2)))[:, None]
        features *= root_weight
        return features, (errors.astype(np.float32) - change) * root_weight

    def head_statistics(self, windows: Windows) -> Arrays:
        return self._head_equations(windows, HEAD_SAMPLE_WINDOWS)

    def with_head_change(self, change: Floats) -> Self:
        return self.with_parameters(self._changed_head(change))

    def head_signs(self) -> tuple[Floats, Floats]:
        signs, present = super().head_signs()
        signs[INTAKE_INPUTS] = INTAKE_SIGNS * self.settings.monotone
        present[INTAKE_INPUTS] = self.parameters["linear"].mean(axis=0)[INTAKE_INPUTS]
        return signs, present

    def head_shapes(self) -> Shapes:
        return head_equation_shapes(self.head_features, KNOT_COUNT)

    def with_global_head(self, statistics: Arrays) -> Self:
        return self.with_parameters(self._solved_head(statistics, GLOBAL_RIDGE * self.settings.tune_ridge))

    def with_personal_head(self, windows: Windows) -> Self:
        return self._with_own_head(windows, MAX_HEAD_WINDOWS)

    def last_layer(self) -> list[str]:
        return ["last", "last_bias", "linear"]

    def batches_per_request(self) -> int:
        return super().batches_per_request() * self.settings.networks

    def windows_per_step(self) -> int:
        return self.settings.batch_size * self.settings.networks

    @property
    def _head_units(self) -> int:
        """How many of each perceptron's last hidden units the head uses."""
        return min(self.settings.hidden_size, MAX_HEAD_UNITS // self.settings.networks)

    @property
    def head_features(self) -> int:
        return INPUT_COUNT + self.settings.networks * self._head_units + 1

    def _head_equations(self, windows: Windows, sample_size: int) -> Arrays:
        sample = windows.thinned(sample_size)
        sample.feature(inputs)  # Once, for all parts.
        weight, total = min(len(windows), MAX_HEAD_WINDOWS) / len(sample), dict[str, Floats]()
        for start in range(0, len(sample), HEAD_ROWS_AT_ONCE):
            part = head_equations(*self.head_rows(sample.select(slice(start, start + HEAD_ROWS_AT_ONCE))), weight)
            total = {name: total.get(name, 0) + array for name, array in part.items()}
        return total

    def _with_own_head(self, windows: Windows, sample_size: int) -> Self:
        own = self._solved_head(self._head_equations(windows, sample_size), self.settings.tune_ridge)
        return self.towards(own, windows.days / (windows.days + HEAD_PRIOR_DAYS))

    def _solved_head(self, statistics: Arrays, ridge: float) -> Arrays:
        """All the weights, with the head refitted."""
        penalty = np.ones(self.head_features)
        penalty[INPUT_COUNT:-1], penalty[CHANGE_INPUTS] = HIDDEN_RIDGE, CHANGE_RIDGE
        penalty[INTAKE_INPUTS], penalty[CONTEXT_INPUTS] = INTAKE_RIDGE, CONTEXT_RIDGE
        return self._changed_head(solve_head(statistics, penalty, ridge * RIDGE_BY_HORIZON, *self.head_signs()))

    def _changed_head(self, change: Floats) -> Arrays:
        """The forecast is the mean over the perceptrons."""
        count, units = self.settings.networks, self._head_units
        weights = {name: self.parameters[name].copy() for name in self.last_layer()}
        # Only the mean of the linear paths is known to keep the signs, so every perceptron gets that mean.
        weights["linear"][:, INTAKE_INPUTS] = weights["linear"].mean(axis=0)[INTAKE_INPUTS]
        weights["linear"] += change[:INPUT_COUNT]
        weights["last"][:, :units, :KNOT_COUNT] += count * change[INPUT_COUNT:-1].reshape(count, units, KNOT_COUNT)
        weights["last_bias"][..., :KNOT_COUNT] += change[-1]
        # The hidden layers stay shared, since a ward holds two such models for each patient.
        if self.settings.monotone:
            keep_signs(weights["linear"])
        return self.parameters | weights

    def _shapes(self) -> Shapes:
        count, width = self.settings.networks, self.settings.hidden_size
        layers = {"first": (INPUT_COUNT, width), "second": (width, width), "last": (width, 3 * KNOT_COUNT)}
        biases = {f"{name}_bias": (1, units) for name, (_, units) in layers.items()}
        return {
            name: (count, *shape) for name, shape in (layers | biases | {"linear": (INPUT_COUNT, KNOT_COUNT)}).items()
        }
