"""Comparing candidate models by their validation errors, from sums over patients."""

import math
from collections.abc import Sequence

import numpy as np

from glucofed.features.windows import Windows
from glucofed.models.base import Forecaster
from glucofed.models.comparison import Comparison, compare
from glucofed.utils.arrays import Arrays, Shapes

GROUP = "validation"
LOSSES, PRODUCTS = f"{GROUP}/losses", f"{GROUP}/products"
# One patient counts for no more than a doubling of the error.
MAX_RATIO = 2.0
LOSS_RANGE = {LOSSES: (-math.log(MAX_RATIO), math.log(MAX_RATIO))}


def validation_shapes(candidates: int) -> Shapes:
    return {LOSSES: (candidates,), PRODUCTS: (candidates, candidates)}


def validation_totals(model: Forecaster, candidates: Sequence[Forecaster], windows: Windows) -> Arrays:
    """A loss is the logarithm of a candidate's error over the model's. The products give the spread over patients."""
    losses = np.clip([-compare(candidate, model, windows).gain for candidate in candidates], *LOSS_RANGE[LOSSES])
    return {LOSSES: losses, PRODUCTS: np.outer(losses, losses)}


def summed_comparison(totals: Arrays, patients: int, candidate: int, other: int) -> Comparison:
    """By their places, counted from 1. Place 0 is the model itself."""
    losses, products = (np.pad(totals[name] / patients, (1, 0)) for name in (LOSSES, PRODUCTS))
    gain = losses[other] - losses[candidate]
    variance = products[candidate, candidate] + products[other, other] - 2 * products[candidate, other] - gain**2
    return Comparison(float(gain), math.sqrt(max(variance, 0) / max(patients - 1, 1)))
