"""The coordinator's steps on a head, from noised sums of gradients. Where noise drowns a gradient, nothing moves.

The constants were chosen on the validation parts of the public cohorts, each left out in turn, and of generated ones.
"""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.fft import dct, idct
from scipy.optimize import nnls
from scipy.special import chdtri

from glucofed.models.base import LinearHead
from glucofed.models.private_head import GRADIENT_CLIP_NORM
from glucofed.utils.arrays import Floats

# With this many patients a step has half its length. Few patients would overfit the head, even without noise.
PRIOR_PATIENTS = 150
MOMENTUM = 0.6
# The last step is shorter than the first by nearly this share.
RATE_DECAY = 0.3
# Most of a true gradient lies in the first directions, and changes smoothly over the horizons.
DIRECTION_EDGES, FREQUENCY_EDGES = (0, 16, 64, 160, 320, None), (0, 1, 3, None)
# Pure noise passes for a gradient in this share of the blocks. A block that passes counts only for what it has beyond
# pure noise by this many standard deviations.
FALSE_BLOCK_SHARE, SURE_SDS = 1e-7, 4


@dataclass
class HeadDescent:
    whitening: Floats
    steps: int
    _velocity: Floats | float = 0.0

    def step(self, model: LinearHead, number: int, total: Floats, noise_sd: float, patients: float) -> LinearHead:
        """`total` and `noise_sd` are in clip norms."""
        whitening, share = self.whitening.astype(np.float64), patients / (patients + PRIOR_PATIENTS)
        gradient = GRADIENT_CLIP_NORM * denoised(total, noise_sd) / patients
        free = share * (MOMENTUM * self._velocity + (1 - RATE_DECAY * number / self.steps) * gradient)
        self._velocity = step = _keeping_signs(free, whitening, *model.head_signs())
        return model.with_head_change(whitening @ step) if step.any() else model


def denoised(total: Floats, noise_sd: float) -> Floats:
    """Block James-Stein shrinkage (Cai and Zhou 2009), after a cosine transform over the horizons."""
    spectrum = dct(total, axis=1, norm="ortho")
    for rows, columns in product(pairwise(DIRECTION_EDGES), pairwise(FREQUENCY_EDGES)):
        block = spectrum[slice(*rows), slice(*columns)]
        if block.size and (energy := np.square(block / noise_sd).sum()) > chdtri(block.size, FALSE_BLOCK_SHARE):
            block *= 1 - (block.size + SURE_SDS * np.sqrt(2 * block.size)) / energy
        else:
            block[:] = 0
    return idct(spectrum, axis=1, norm="ortho")


def _keeping_signs(step: Floats, whitening: Floats, signs: Floats, present: Floats) -> Floats:
    """The nearest whitened step after which the weights keep their signs, by the dual of that projection.

    Cutting the weights off at zero instead would leave the others making up for a change that never happened.
    """
    if not (is_signed := signs != 0).any():
        return step
    normals = signs[is_signed, None] * whitening[is_signed]
    room = signs[is_signed, None] * present[is_signed] + normals @ step
    root = np.linalg.cholesky(normals @ normals.T + 1e-6 * np.eye(len(normals)))
    pushes = [nnls(root.T, -np.linalg.solve(root, each), maxiter=100 * len(root))[0] for each in room.T]
    return step + normals.T @ np.column_stack(pushes)
