"""The loss-threshold membership test (Yeom et al. 2018): a low loss on someone's records suggests training on them."""

import math
from statistics import NormalDist

import numpy as np

from glucofed.utils.arrays import Floats, Mask


def membership_auc(loss: Floats, is_member: Mask) -> float:
    """The chance that a member has a lower loss than a non-member, which is the area under the ROC curve."""
    others = np.sort(loss[~is_member])
    below, not_above = (np.searchsorted(others, loss[is_member], side) for side in ("left", "right"))
    return float(1 - (below + not_above).mean() / 2 / len(others))


def greatest_auc(noise_multiplier: float) -> float:
    """The highest AUC that any test can reach, on average, against a Gaussian mechanism (Dong et al. 2022)."""
    return NormalDist().cdf(1 / noise_multiplier / math.sqrt(2))
