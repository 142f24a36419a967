"""A few small perceptrons over long context, averaged. Each forecasts its error."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import Field

from glucofed.features.context import level_and_spread, usual_path
from glucofed.features.dynamics import levels_and_lows, swings_and_slopes
from glucofed.features.logs import active_intakes, insulin_carb_history, recent_activity, recent_basal
from glucofed.features.recent import glucose_history, last_readings, time_of_day
from glucofed.features.split import TrainingData
from glucofed.features.windows import Feature, Windows
from glucofed.models.base import IntervalForecast, Members
from glucofed.models.horizons import IS_KNOT, KNOT_COUNT, TYPICAL_CHANGE_MG_DL
from glucofed.models.nn.network import NetworkForecaster, NetworkSettings
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, Floats, Ints, Shapes

if TYPE_CHECKING:
    from glucofed.models.nn.training import Network

PARTS = (
    *(glucose_history, last_readings, time_of_day),
    *(insulin_carb_history, active_intakes, recent_basal, recent_activity),
    *(level_and_spread, usual_path, levels_and_lows, swings_and_slopes),
)
INPUT_COUNT = 126
# The columns of `glucose_history` that hold the 5-minute changes.
STEP_INPUTS = slice(1, 25)
# Inputs are clipped, so that a faulty reading or diary entry cannot cause an extreme output of the linear path.
MAX_INPUT = 10
# The first weights, as multiples of 1 / sqrt(inputs). The others start at zero.
INITIAL_SCALES = {"first": 1.0, "second": 1.0, "last": 0.3}


class MlpSettings(NetworkSettings):
    networks: int = Field(ge=1, le=16)
    hidden_size: int = Field(ge=1, le=512)
    input_dropout: float = Field(ge=0, le=0.9)
    tune_ridge: float = Field(gt=0, le=1e12)


@dataclass(frozen=True, eq=False)
class Mlp(NetworkForecaster):
    name = "mlp"
    settings_type = MlpSettings
    settings: MlpSettings

    def features(self) -> tuple[Feature, ...]:
        return (inputs,)

    def build(self) -> "Network":
        from glucofed.models.nn.perceptrons import Perceptrons

        return Perceptrons(self._shapes(), self.settings.input_dropout)

    def initial_parameters(self, seed: int) -> Arrays:
        rng = np.random.default_rng(seed)
        return {
            name: (2 * rng.random(shape, np.float32) - 1) * INITIAL_SCALES.get(name, 0.0) / shape[1] ** 0.5
            for name, shape in self._shapes().items()
        }

    def predict_interval(self, windows: Windows) -> IntervalForecast:
        return IntervalForecast(*self.output_mg_dl(windows).swapaxes(0, 1))

    def predict_change(self, windows: Windows) -> Floats:
        return self.predict_interval(windows).change_mg_dl

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        """Fine-tune, and fit what is left of the error to the last steps of glucose, by ridge regression.

        Those weights depend on how a sensor smooths, and the steps are too alike for gradients to find them quickly.
        """
        tuned = super().adapt(data, seed, personal_members)
        steps = data.train.feature(inputs)[:, STEP_INPUTS].astype(np.float64)
        errors = (data.train.actual_change_mg_dl() - tuned.predict_change(data.train)) / TYPICAL_CHANGE_MG_DL
        gram = steps.T @ steps + self.settings.tune_ridge * np.eye(steps.shape[1])
        linear = tuned.parameters["linear"].copy()
        linear[:, STEP_INPUTS] += np.linalg.solve(gram, steps.T @ np.nan_to_num(errors[:, IS_KNOT]))
        return tuned.with_parameters(tuned.parameters | {"linear": linear})

    def batches_per_request(self) -> int:
        return super().batches_per_request() * self.settings.networks

    def windows_per_step(self) -> int:
        return self.settings.batch_size * self.settings.networks

    def _shapes(self) -> Shapes:
        count, width = self.settings.networks, self.settings.hidden_size
        layers = {"first": (INPUT_COUNT, width), "second": (width, width), "last": (width, 3 * KNOT_COUNT)}
        biases = {f"{name}_bias": (1, outputs) for name, (_, outputs) in layers.items()}
        return {
            name: (count, *shape) for name, shape in (layers | biases | {"linear": (INPUT_COUNT, KNOT_COUNT)}).items()
        }


def inputs(timeline: Timeline, origin_s: Ints) -> Floats:
    joined = np.concatenate([part(timeline, origin_s) for part in PARTS], axis=1, dtype=np.float32)
    return joined.clip(-MAX_INPUT, MAX_INPUT, out=joined)
