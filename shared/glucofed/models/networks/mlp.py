"""The default model, whose encoder is a few small perceptrons. It forecasts with NumPy, since torch is slow to load."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import Field

from glucofed.features.inputs import INPUT_COUNT
from glucofed.models.networks.head import head_shapes
from glucofed.models.networks.head_forecaster import EncoderSettings, HeadForecaster
from glucofed.utils.arrays import Arrays, Floats, Shapes

if TYPE_CHECKING:
    from glucofed.models.networks.headed import Headed

# The first weights, as multiples of 1 / sqrt(inputs). The others start at zero.
INITIAL_SCALES = {"first": 1.0, "second": 1.0, "last": 0.3}
# The normal distribution's tail beyond x is this polynomial in x to the power of -16. The form is that of Abramowitz
# and Stegun 1964, 7.1.28, and the highest power is first.
_TAIL_ROOT = (1.0027987e-04, -1.2231338e-04, 3.6740852e-03, 2.1888678e-02, 5.2136890e-02, 1.0442674)


class MlpSettings(EncoderSettings):
    networks: int = Field(ge=1, le=16)
    hidden_size: int = Field(ge=1, le=512)


@dataclass(frozen=True, eq=False)
class Mlp(HeadForecaster):
    name = "mlp"
    settings_type = MlpSettings
    settings: MlpSettings

    def build(self) -> "Headed":
        from torch.nn import functional

        from glucofed.models.networks.headed import Headed

        settings = self.settings
        network = Headed(self.input_signs, settings.input_dropout, settings.hidden_size, settings.networks)
        network.add_weights(self._encoder_shapes())
        network.encoder = lambda rows: perceptrons(dict(network.named_parameters()), rows, functional.gelu)
        return network

    def units(self, rows: Floats) -> Floats:
        weights = {name: np.asarray(self.parameters[name], np.float32) for name in self._encoder_shapes()}
        return perceptrons(weights, rows, gelu)

    def with_parameters(self, parameters: Arrays) -> Self:
        """The perceptrons have no weights for the inputs that have a sign, so a forecast need not hide those."""
        first, is_free = parameters["first"], self.input_signs == 0
        return super().with_parameters(
            parameters | {"first": first * is_free[:, None]} if first[:, ~is_free].any() else parameters
        )

    def initial_parameters(self, seed: int) -> Arrays:
        rng, shapes = np.random.default_rng(seed), self._encoder_shapes()
        shapes |= head_shapes(self.settings.networks, INPUT_COUNT, self.settings.hidden_size)
        return {
            name: (2 * rng.random(shape, np.float32) - 1) * INITIAL_SCALES.get(name, 0.0) / shape[1] ** 0.5
            for name, shape in shapes.items()
        }

    def batches_per_request(self) -> int:
        return super().batches_per_request() * self.settings.networks

    def windows_per_step(self) -> int:
        return self.settings.batch_size * self.settings.networks

    def _encoder_shapes(self) -> Shapes:
        count, width = self.settings.networks, self.settings.hidden_size
        layers = {"first": (count, INPUT_COUNT, width), "second": (count, width, width)}
        return layers | {f"{name}_bias": (count, 1, width) for name in layers}


def perceptrons(weights: Mapping[str, Any], inputs: Any, activation: Callable[[Any], Any]) -> Any:
    """It takes torch tensors and NumPy arrays alike."""
    hidden = activation(inputs @ weights["first"] + weights["first_bias"])
    return activation(hidden @ weights["second"] + weights["second_bias"])


def gelu(values: Floats) -> Floats:
    """Within 4e-6 of the exact function. It is only arithmetic, since `erf` and even `exp` take much longer."""
    sizes = np.abs(values)
    with np.errstate(over="ignore"):
        tail = sizes * _TAIL_ROOT[0]
        for coefficient in _TAIL_ROOT[1:-1]:
            tail += coefficient
            tail *= sizes
        tail += _TAIL_ROOT[-1]
        for _ in range(4):
            np.square(tail, out=tail)
    return (values + sizes) / 2 - sizes / tail
