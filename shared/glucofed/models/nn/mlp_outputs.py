"""What the perceptrons of the `mlp` model give for some inputs. It is NumPy, so that a forecast needs no torch."""

from typing import NamedTuple

import numpy as np

from glucofed.models.horizons import KNOT_COUNT
from glucofed.utils.arrays import Arrays, Floats

MAX_LOG_SPREAD = 3.0
# The usual width of a 90% interval, in units of the typical change.
TYPICAL_WIDTH = 2.6
# So many rows stay in the processor's cache from one layer to the next.
ROWS_AT_ONCE = 256
# The normal distribution's tail beyond x is this polynomial in x to the power of -16. The form is that of Abramowitz
# and Stegun 1964, 7.1.28, and the highest power is first.
_TAIL_ROOT = (1.0027987e-04, -1.2231338e-04, 3.6740852e-03, 2.1888678e-02, 5.2136890e-02, 1.0442674)


class Outputs(NamedTuple):
    """A row for each window. The change and the spreads are at the knots, in typical changes."""

    change: Floats
    # Windows x (below, above) x knots.
    spreads: Floats
    # Windows x perceptrons x the last hidden units that were asked for.
    hidden: Floats


def outputs(weights: Arrays, inputs: Floats, hidden_units: int = 0) -> Outputs:
    """The mean over the perceptrons."""
    weights = {name: np.asarray(array, np.float32) for name, array in weights.items()}
    count = len(weights["last"])
    means = np.empty((len(inputs), 3 * KNOT_COUNT), np.float32)
    kept = np.empty((len(inputs), count, hidden_units), np.float32)
    for start in range(0, len(inputs), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        hidden = gelu(_layer(weights, "second", gelu(_layer(weights, "first", inputs[rows]))))
        last = _layer(weights, "last", hidden)
        last[..., KNOT_COUNT:].clip(-MAX_LOG_SPREAD, MAX_LOG_SPREAD, out=last[..., KNOT_COUNT:])
        means[rows], kept[rows] = last.sum(axis=0) / count, hidden[..., :hidden_units].swapaxes(0, 1)
    change = means[:, :KNOT_COUNT] + inputs @ weights["linear"].mean(axis=0)
    return Outputs(change, np.exp(means[:, KNOT_COUNT:]).reshape(-1, 2, KNOT_COUNT), kept)


def gelu(values: Floats) -> Floats:
    """Within 4e-6 of the exact function. It is only arithmetic, since `erf` and even `exp` take much longer."""
    sizes = np.abs(values)
    with np.errstate(over="ignore"):
        result = sizes * _TAIL_ROOT[0]
        for coefficient in _TAIL_ROOT[1:-1]:
            result += coefficient
            result *= sizes
        result += _TAIL_ROOT[-1]
        for _ in range(4):
            np.square(result, out=result)
    np.divide(sizes, result, out=result)
    # This sum is twice the positive part, and quicker than `np.maximum`.
    sizes += values
    sizes *= 0.5
    return np.subtract(sizes, result, out=result)


def _layer(weights: Arrays, name: str, inputs: Floats) -> Floats:
    result = inputs @ weights[name]
    result += weights[f"{name}_bias"]
    return result
