"""The median and the trimmed mean of the sites' updates, which a faulty site cannot move far (Yin et al. 2018)."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from pydantic import Field

from glucofed.evaluation import validation
from glucofed.privacy.sums import Sum
from glucofed.strategies.by_site import aggregate_by_site
from glucofed.strategies.fedopt import FedAvgM
from glucofed.utils.arrays import Floats

# It takes two sound sites to outvote a faulty one.
MIN_ROBUST_SITES = 3


class _Robust(FedAvgM):
    is_robust: ClassVar[bool] = True

    def aggregate_validation(self, sums: Sequence[Sum]) -> Sum:
        return aggregate_by_site(sums, None, _median, validation.GROUP)


class FedMedian(_Robust):
    def aggregate(self, updates: Sequence[Sum], clip_norm: float | None) -> Sum:
        return aggregate_by_site(updates, clip_norm, _median)


class FedTrimmedAvg(_Robust):
    trim: float = Field(gt=0, lt=0.5)

    def aggregate(self, updates: Sequence[Sum], clip_norm: float | None) -> Sum:
        return aggregate_by_site(updates, clip_norm, self._trimmed_mean)

    def _trimmed_mean(self, by_site: Floats) -> Floats:
        # Rounded up, or with few sites nothing would be cut.
        cut = min(math.ceil(self.trim * len(by_site)), (len(by_site) - 1) // 2)
        return np.sort(by_site, axis=0)[cut : len(by_site) - cut].mean(axis=0)


def _median(by_site: Floats) -> Floats:
    return np.median(by_site, axis=0)
