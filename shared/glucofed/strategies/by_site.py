"""Looking at each site's update, and limiting its harm. Under secure aggregation, the total counts as one site."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from glucofed.features.windows import SCORED_COLUMNS
from glucofed.models.horizons import TYPICAL_CHANGE_MG_DL
from glucofed.privacy.noise import clipped
from glucofed.privacy.sums import Sum, add_up
from glucofed.strategies.base import SiteUpdate
from glucofed.utils.arrays import Arrays, Floats, nest, unnest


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


def each_update(updates: Sequence[Sum], clip_norm: float | None) -> Arrays:
    """Arrays to add to a round's total, from which `site_updates` takes them again."""
    groups = {}
    for place, update in enumerate(updates):
        change = clipped(update.mean("change"), clip_norm) if clip_norm else update.mean("change")
        errors = update.arrays["probe_rmse"] / update.patients / TYPICAL_CHANGE_MG_DL[SCORED_COLUMNS]
        groups[f"site/{place}"] = nest({"change": {name: each.astype(np.float32) for name, each in change.items()}})
        groups[f"site/{place}"] |= {"patients": np.array(update.patients), "loss": np.square(errors).mean()}
    return nest(groups)


def site_updates(total: Sum) -> list[SiteUpdate]:
    sites = takewhile(bool, (unnest(total.arrays, f"site/{place}") for place in count()))
    return [SiteUpdate(unnest(site, "change"), int(site["patients"]), float(site["loss"])) for site in sites]
