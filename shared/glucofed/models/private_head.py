"""A patient's part in learning a head under noise: their own step, in few public directions and few shapes.

The directions whiten the features of public cohorts, so no patient's Gram matrix has to be sent.
"""

import numpy as np

from glucofed.features.windows import Windows
from glucofed.models.base import LinearHead
from glucofed.models.horizons import KNOT_COUNT
from glucofed.utils.arrays import Floats

GRADIENT_CLIP_NORM = 0.9
# Added to the eigenvalues, so that a feature that is rare in public cohorts does not get a huge step.
DAMPING = 0.005
# In variances of the public cohorts. Lighter penalties did worse on validation, and the plain gradient overshot.
RIDGE = 5.0
# Shapes x knots: the slowest cosines, each of length one. A head changes smoothly over the horizons.
_COSINES = np.cos(np.pi * np.outer(np.arange(4), np.arange(KNOT_COUNT) + 0.5) / KNOT_COUNT)
HORIZON_SHAPES = _COSINES / np.linalg.norm(_COSINES, axis=1, keepdims=True)


def whitening_of(model: LinearHead, public_inputs: Floats) -> Floats:
    """Features x directions, the direction of the greatest variance first. Half precision is enough."""
    features = model.head_inputs(public_inputs).astype(np.float64)
    values, vectors = np.linalg.eigh(features.T @ features / len(features))
    return (vectors / np.sqrt(values.clip(min=0) + DAMPING))[:, ::-1].astype(np.float16)


def head_gradient(model: LinearHead, windows: Windows, whitening: Floats) -> Floats:
    """Directions x shapes, downhill. It is a mean over the windows, so its size does not grow with the record.

    It is the patient's own ridge solution, scaled so that it is the plain gradient for features like the public ones.
    """
    (features, errors), whitening = model.head_rows(windows), whitening.astype(np.float64)
    moment = features.T @ np.nan_to_num(errors) / np.isfinite(errors).sum(axis=0).clip(min=1)
    gram = whitening.T @ (features.T @ features / len(features)) @ whitening
    return (1 + RIDGE) * np.linalg.solve(gram + RIDGE * np.eye(len(gram)), whitening.T @ moment @ HORIZON_SHAPES.T)
