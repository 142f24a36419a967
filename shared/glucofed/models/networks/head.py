"""The head that all of glucofed's own networks share, and its fit in closed form.

The head gives the change and two spreads at each knot from an encoder's units. It adds a linear path from the inputs
to the change, which is the only way for boluses and carbs, and whose weights for them keep their signs.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.signed_ridge import signed_ridge
from glucofed.utils.arrays import Arrays, Floats, Mask, Shapes

MAX_LOG_SPREAD = 3.0
# The usual width of a 90% interval, in units of the typical change.
TYPICAL_WIDTH = 2.6


def head_outputs(weights: Mapping[str, Any], inputs: Any, units: Any) -> tuple[Any, Any]:
    """The change, and the logarithms of the spreads below and then above: networks x windows x knots.

    It takes torch tensors and NumPy arrays alike, so that a forecast needs no torch for it.
    """
    last = units @ weights["last"] + weights["last_bias"]
    change = last[..., :KNOT_COUNT] + inputs @ weights["linear"]
    return change, last[..., KNOT_COUNT:].clip(-MAX_LOG_SPREAD, MAX_LOG_SPREAD)


def head_shapes(networks: int, inputs: int, units: int) -> Shapes:
    outputs = 3 * KNOT_COUNT
    return {
        "last": (networks, units, outputs),
        "last_bias": (networks, 1, outputs),
        "linear": (networks, inputs, KNOT_COUNT),
    }


def head_equations(features: Floats, errors: Floats, weight: float = 1.0) -> Arrays:
    """One Gram matrix serves all horizons, so a missing target counts as no error. Only its upper half is kept."""
    sums = {
        "gram": (features.T @ features)[_upper_half(features.shape[1])],
        "moment": features.T @ np.nan_to_num(errors),
    }
    return {name: np.multiply(array, weight, dtype=np.float64) for name, array in sums.items()}


def head_equation_shapes(features: int, horizons: int) -> Shapes:
    return {"gram": (features * (features + 1) // 2,), "moment": (features, horizons)}


def solve_head(equations: Arrays, ridge: float, signs: Floats, present: Floats) -> Floats:
    """The change to the head's weights, as features x knots."""
    gram = np.zeros((len(signs), len(signs)))
    gram[_upper_half(len(signs))] = gram.T[_upper_half(len(signs))] = equations["gram"]
    return signed_ridge(gram, equations["moment"], ridge, signs, present)


def _upper_half(size: int) -> Mask:
    return ~np.tri(size, k=-1, dtype=bool)
