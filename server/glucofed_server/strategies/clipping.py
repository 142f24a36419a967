"""Limiting the harm that one site's update can do. Under secure aggregation, the total counts as one site."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from glucofed.privacy.noise import clipped
from glucofed.privacy.sums import Sum, add_up
from glucofed.utils.arrays import Floats, nest


def clipped_mean(updates: Sequence[Sum], clip_norm: float) -> Sum:
    """No site gets more weight than the median site, or it could defeat clipping by claiming many patients."""
    counts = sorted(update.patients for update in updates)
    weights = [min(update.patients, counts[(len(counts) - 1) // 2]) for update in updates]
    return aggregate_by_site(updates, clip_norm, lambda by_site: np.average(by_site, axis=0, weights=weights))


def aggregate_by_site(
    updates: Sequence[Sum], clip_norm: float | None, centre: Callable[[Floats], Floats], group: str = "change"
) -> Sum:
    """The total, with a group of its arrays replaced by the `centre` of the sites' means, each clipped first."""
    if not (total := add_up(updates)).patients:
        return total
    changes = [update.mean(group) for update in updates]
    if clip_norm:
        changes = [clipped(change, clip_norm) for change in changes]
    summed = {name: centre(np.stack([change[name] for change in changes])) * total.patients for name in changes[0]}
    return replace(total, arrays=total.arrays | nest({group: summed}))
