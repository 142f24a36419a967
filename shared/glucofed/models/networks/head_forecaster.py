"""A network that is an encoder and the shared head. The head gives it signs, spreads and fits in closed form."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.features.inputs import INPUT_COUNT, INPUT_SIGNS, inputs
from glucofed.features.split import TrainingData
from glucofed.features.windows import Feature, Windows
from glucofed.models.base import LEAST_WIDENING, Forecaster, IntervalForecast, LinearHead, Members
from glucofed.models.horizons import IS_KNOT, KNOT_COUNT, KNOTS_TO_LEVELS, KNOTS_TO_PATH, TYPICAL_CHANGE_MG_DL
from glucofed.models.networks.head import TYPICAL_WIDTH, head_equation_shapes, head_equations, head_outputs, solve_head
from glucofed.models.networks.network import NetworkForecaster, NetworkSettings
from glucofed.models.signed_ridge import with_signs
from glucofed.utils.arrays import Arrays, Floats, Shapes

# So many rows stay in the processor's cache from one layer to the next.
ROWS_AT_ONCE = 512
# These bound the time that a head takes, and the size of its statistics.
MAX_HEAD_UNITS, HEAD_SAMPLE_WINDOWS = 512, 4000
# A longer record counts for no more than this.
MAX_HEAD_WINDOWS = 12_000
# In the refresh, a head goes so far towards the patient's own solution, for each day and at most.
HEAD_SHARE_PER_DAY, MAX_HEAD_SHARE = 0.05, 0.75
# With fewer days of data, a fine-tuned model moves less far, in proportion.
ENOUGH_DAYS = 10


class EncoderSettings(NetworkSettings):
    """The settings of a network with the shared head. Subclass it to take more from the model's YAML file.

    Args:
        input_dropout: The share of the inputs that training hides at random.
        tune_ridge: The penalty of a personal head.
        monotone: Whether a bolus never raises a forecast, and carbs never lower one.
        tune_full_days: A training part of fewer days is fine-tuned in fewer steps.
        least_widening: After days with few misses, an interval narrows to no less than this share of its width.
    """

    input_dropout: float = Field(ge=0, le=0.9)
    tune_ridge: float = Field(gt=0, le=1e12)
    # Models of format 1 lack these three, and those of format 2 the last.
    monotone: bool = False
    tune_full_days: float = Field(default=0, ge=0, le=10_000)
    least_widening: float = Field(default=LEAST_WIDENING, gt=0, le=1)


@dataclass(frozen=True, eq=False)
class HeadForecaster(NetworkForecaster, LinearHead):
    settings_type: ClassVar[type[Settings]] = EncoderSettings
    usual_settings = ("common/encoder", EncoderSettings)
    interval_prior_days = 3.0
    settings: EncoderSettings

    @abstractmethod
    def units(self, rows: Floats) -> Floats:
        """What the encoder gives for some rows of inputs: networks x windows x units."""

    def features(self) -> tuple[Feature, ...]:
        return (inputs,)

    @property
    def input_signs(self) -> Floats:
        return INPUT_SIGNS * self.settings.monotone

    @property
    def least_widening(self) -> float:
        return self.settings.least_widening

    def with_parameters(self, parameters: Arrays) -> Self:
        """All new weights pass through here, so no server step, noise or head can break the signs."""
        linear = with_signs(parameters["linear"], self.input_signs[:, None])
        return super().with_parameters(parameters | {"linear": linear})

    def can_continue(self, other: Forecaster) -> bool:
        keeps_signs = isinstance(other, HeadForecaster) and other.settings.monotone >= self.settings.monotone
        return keeps_signs and super().can_continue(other)

    def last_layer(self) -> list[str]:
        return ["last", "last_bias", "linear"]

    def predict_interval(self, windows: Windows) -> IntervalForecast:
        change, spreads, _ = self._outputs(windows.feature(inputs), kept_units=0)
        paths = (change @ KNOTS_TO_PATH, spreads[:, 0] @ KNOTS_TO_LEVELS, spreads[:, 1] @ KNOTS_TO_LEVELS)
        return IntervalForecast(*(path * TYPICAL_CHANGE_MG_DL.astype(np.float32) for path in paths))

    def predict_change(self, windows: Windows) -> Floats:
        return self.predict_interval(windows).change_mg_dl

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        """Towards the mean of the patient's own head and of fine-tuning, which err in different ways."""
        settings, days = self.settings, data.train.days
        steps = math.ceil(settings.tune_steps * days / max(days, settings.tune_full_days))
        tuned = self._alone(data, settings.tune_learning_rate, steps, seed)
        own = self._with_own_head(data.train).towards(tuned, 0.5)
        return self.towards(own.parameters, settings.tune_share * min(days / ENOUGH_DAYS, 1))

    def with_personal_head(self, windows: Windows) -> Self:
        return self.towards(
            self._with_own_head(windows).parameters, min(HEAD_SHARE_PER_DAY * windows.days, MAX_HEAD_SHARE)
        )

    def with_head(self, statistics: Arrays, ridge: float) -> Self:
        """A copy with the head refitted to `head_statistics`, or their sum. The penalty pulls towards this head."""
        return self.with_head_change(solve_head(statistics, ridge, *self.head_signs()))

    def head_statistics(self, windows: Windows) -> Arrays:
        """The normal equations for the model's errors. They add up over patients."""
        sample = windows.thinned(HEAD_SAMPLE_WINDOWS)
        return head_equations(*self.head_rows(sample), weight=min(len(windows), MAX_HEAD_WINDOWS) / len(sample))

    def head_statistics_shapes(self) -> Shapes:
        return head_equation_shapes(self.head_features, KNOT_COUNT)

    def head_inputs(self, rows: Floats) -> Floats:
        return self._weighted_features(rows)[0]

    def head_rows(self, windows: Windows) -> tuple[Floats, Floats]:
        sample = windows.thinned(MAX_HEAD_WINDOWS)
        features, change, root_weight = self._weighted_features(sample.feature(inputs))
        actual = (sample.actual_mg_dl[:, IS_KNOT] - sample.now_mg_dl[:, None]) / TYPICAL_CHANGE_MG_DL[IS_KNOT]
        return features, (actual.astype(np.float32) - change) * root_weight

    @property
    def head_features(self) -> int:
        return INPUT_COUNT + len(self.parameters["last"]) * self._head_units + 1

    def head_signs(self) -> tuple[Floats, Floats]:
        signs, present = np.zeros(self.head_features), np.zeros((self.head_features, KNOT_COUNT))
        signs[:INPUT_COUNT], present[:INPUT_COUNT] = self.input_signs, self.parameters["linear"].mean(axis=0)
        return signs, present

    def with_head_change(self, change: Floats) -> Self:
        weights, units = {name: self.parameters[name].copy() for name in self.last_layer()}, self._head_units
        networks, is_signed = len(weights["last"]), INPUT_SIGNS != 0
        # Only the mean of the networks' linear paths is known to keep the signs, so each gets that mean.
        weights["linear"][:, is_signed] = weights["linear"].mean(axis=0)[is_signed]
        weights["linear"] += change[:INPUT_COUNT]
        weights["last"][:, :units, :KNOT_COUNT] += networks * change[INPUT_COUNT:-1].reshape(networks, units, -1)
        weights["last_bias"][..., :KNOT_COUNT] += change[-1]
        return self.with_parameters(self.parameters | weights)

    @property
    def _head_units(self) -> int:
        """How many of each network's units the head's fit uses."""
        networks, units, _ = self.parameters["last"].shape
        return min(units, MAX_HEAD_UNITS // networks)

    def _with_own_head(self, windows: Windows) -> Self:
        return self.with_head(self.head_statistics(windows), self.settings.tune_ridge)

    def _weighted_features(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """As in training, a window with a wide interval counts for less."""
        change, spreads, units = self._outputs(rows, self._head_units)
        root_weight = np.sqrt(TYPICAL_WIDTH / 2 / spreads.mean(axis=(1, 2)))[:, None]
        return np.concatenate([rows, units, np.ones_like(root_weight)], axis=1) * root_weight, change, root_weight

    def _outputs(self, rows: Floats, kept_units: int) -> tuple[Floats, Floats, Floats]:
        """For each window the change at the knots, the spreads as (below, above) x knots, and some of the units."""
        weights, parts = {name: np.asarray(self.parameters[name], np.float32) for name in self.last_layer()}, []
        for batch in np.split(rows, range(ROWS_AT_ONCE, len(rows), ROWS_AT_ONCE)):
            units = self.units(batch)
            change, log_spreads = head_outputs(weights, batch, units)
            parts.append((change.mean(axis=0), log_spreads.mean(axis=0), np.hstack(list(units[..., :kept_units]))))
        change, log_spreads, kept = map(np.concatenate, zip(*parts, strict=True))
        return change, np.exp(log_spreads).reshape(-1, 2, KNOT_COUNT), kept
