"""Comparing candidate models by their validation errors, from sums over patients."""

import math
from collections.abc import Sequence

import numpy as np

from glucofed.features.windows import Windows
from glucofed.models.accuracy import relative_error
from glucofed.models.base import Forecaster
from glucofed.utils.arrays import Arrays, Shapes, nest

GROUP = "validation"
LOSSES = f"{GROUP}/losses"
# One patient counts for no more than a doubling of the error.
MAX_RATIO = 2.0
LOSS_RANGE = {LOSSES: (-math.log(MAX_RATIO), math.log(MAX_RATIO))}


def validation_shapes(candidates: int) -> Shapes:
    return {f"{GROUP}/days": (), LOSSES: (candidates,), f"{GROUP}/products": (candidates, candidates)}


def validation_totals(model: Forecaster, candidates: Sequence[Forecaster], windows: Windows, days: float) -> Arrays:
    """A loss is the logarithm of a candidate's error over the model's. The products give the spread over patients."""
    losses = np.log(np.clip([relative_error(each, model, windows) for each in candidates], 1 / MAX_RATIO, MAX_RATIO))
    return nest({GROUP: {"days": np.array(days), "losses": losses, "products": np.outer(losses, losses)}})


def training_days(totals: Arrays) -> float:
    return max(float(totals[f"{GROUP}/days"]), 0.0)


def best_candidate(totals: Arrays, patients: int, margins: Sequence[float]) -> int | None:
    """Each in turn has to beat the best so far by its margin, in standard errors. None if the model itself is best."""
    losses, products = (np.pad(totals[f"{GROUP}/{name}"] / patients, (1, 0)) for name in ("losses", "products"))
    best = 0
    for place, margin in enumerate(margins, start=1):
        gain = losses[best] - losses[place]
        variance = products[place, place] + products[best, best] - 2 * products[place, best] - gain**2
        if gain > margin * np.sqrt(max(variance, 0) / max(patients - 1, 1)):
            best = place
    return best - 1 if best else None
