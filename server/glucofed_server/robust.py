"""Combining the sites' updates so that a faulty one does bounded harm (Yin et al. 2018)."""

import math
from collections.abc import Sequence

import numpy as np

from glucofed.arrays import Floats, nest, unnest
from glucofed.protocol.noise import clipped
from glucofed.protocol.sums import Sum
from glucofed_server.strategies import FedMedian, FedTrimmedAvg, StrategySettings

MIN_SITES = 3


def is_robust(strategy: StrategySettings) -> bool:
    return isinstance(strategy, FedMedian | FedTrimmedAvg)


def combine(strategy: StrategySettings, clip_norm: float | None, sums: Sequence[Sum]) -> Sum:
    """A sum whose mean change is the one to apply."""
    total = sum(sums, Sum())
    if not total.patients or not (clip_norm or is_robust(strategy)):
        return total
    changes = [{name: array / each.patients for name, array in unnest(each.arrays, "change").items()} for each in sums]
    if clip_norm:
        changes = [clipped(change, clip_norm) for change in changes]
    # A site could outweigh any clip by claiming many patients.
    counts = sorted(each.patients for each in sums)
    weights = [min(each.patients, counts[(len(counts) - 1) // 2]) for each in sums]
    centre = {name: _centre(strategy, np.stack([change[name] for change in changes]), weights) for name in changes[0]}
    scaled = {name: array * total.patients for name, array in nest({"change": centre}).items()}
    return Sum(total.arrays | scaled, total.patients, total.synthetic_patients)


def _centre(strategy: StrategySettings, by_site: Floats, weights: Sequence[int]) -> Floats:
    if isinstance(strategy, FedMedian):
        return np.median(by_site, axis=0)
    if isinstance(strategy, FedTrimmedAvg):
        # Rounded up, or with few sites nothing would be cut.
        cut = min(math.ceil(strategy.trim * len(by_site)), (len(by_site) - 1) // 2)
        return np.sort(by_site, axis=0)[cut : len(by_site) - cut].mean(axis=0)
    return np.average(by_site, axis=0, weights=weights)
