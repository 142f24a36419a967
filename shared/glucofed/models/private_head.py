"""A patient's part in learning a head under noise: a gradient, whitened with the Gram matrix of public cohorts.

Whitening makes one step nearly the whole solution of the regression, and no patient's Gram matrix has to be sent.
"""

import numpy as np

from glucofed.features.windows import Windows
from glucofed.models.base import LinearHead
from glucofed.utils.arrays import Floats

GRADIENT_CLIP_NORM = 0.9
# Added to the eigenvalues, so that a feature that is rare in public cohorts does not get a huge step.
DAMPING = 0.005


def whitening_of(gram: Floats) -> Floats:
    """Features x directions, the direction of the greatest variance first. Half precision is enough."""
    values, vectors = np.linalg.eigh(gram.astype(np.float64))
    return (vectors / np.sqrt(values.clip(min=0) + DAMPING))[:, ::-1].astype(np.float16)


def head_gradient(model: LinearHead, windows: Windows, whitening: Floats) -> Floats:
    """Directions x knots, downhill. It is a mean over the windows, so its size does not grow with the record."""
    features, errors = model.head_rows(windows)
    moment = features.T @ np.nan_to_num(errors) / np.isfinite(errors).sum(axis=0).clip(min=1)
    return whitening.T.astype(np.float64) @ moment
