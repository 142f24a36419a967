"""What is measured of each patient, the sums that a group needs, and the figures that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glucofed.config.settings import Settings
from glucofed.evaluation.gain import CONFIDENCE
from glucofed.evaluation.noised import SDS_OF_95_PERCENT
from glucofed.models.bound import Bound
from glucofed.utils.arrays import Arrays, Floats, Ints, Mask, Shapes

BINS = 60
# With noise, the count's share of the squared length of a patient's contribution.
COUNT_SHARE = 0.2
# A spread or a count that is under this many standard deviations of its noise says nothing.
SURE_SDS = 2
# Masking rounds each sum by less than this.
ROUNDING = 1e-5
QUARTILES = np.array([0.25, 0.5, 0.75])


@dataclass(frozen=True, eq=False)
class Measure:
    """A patient gives an amount and a base. The base is 1, unless the measure is pooled, as lows found per low are."""

    name: str
    title: str
    # Of the bins for its quartiles. The outer bins are open, so that no extreme value shows.
    edges: Floats | None = None
    # With noise, a patient's value counts within this range. A measure without one is then not sent.
    noised_range: tuple[float, float] | None = None
    is_pooled: bool = False
    is_signed: bool = False
    decimals: int = 1


class Summary(Settings):
    """One measure over the patients of a group. What is not known is None."""

    mean: float | None = None
    sd: float | None = None
    # The 95% interval of the mean, over patients and any noise.
    lower: float | None = None
    upper: float | None = None
    q1: float | None = None
    median: float | None = None
    q3: float | None = None


def sum_shapes(measures: Sequence[Measure], groups: int) -> Shapes:
    binned = sum(measure.edges is not None for measure in measures)
    return {"members": (groups,), "moments": (groups, len(measures), 5), "bins": (groups, binned, BINS)}


def patient_sums(measures: Sequence[Measure], values: Floats, is_member: Mask) -> Arrays:
    """`values` has a row for each measure, with the patient's amount and base."""
    amount, base = values.T
    moments = np.stack([base, amount, base**2, amount * base, amount**2], axis=1)
    places = [
        np.searchsorted(measure.edges[1:-1], value, "right")
        for measure, value in zip(measures, amount, strict=True)
        if measure.edges is not None
    ]
    return _for_groups(is_member, moments=moments, bins=np.eye(BINS)[places])


def summaries(measures: Sequence[Measure], moments: Floats, bins: Floats) -> dict[str, Summary]:
    """Of one group."""
    counts = iter(bins.round().astype(int))
    return {
        measure.name: _summary(measure, own, None if measure.edges is None else next(counts))
        for measure, own in zip(measures, moments, strict=True)
    }


def _summary(measure: Measure, moments: Floats, counts: Ints | None) -> Summary:
    """The interval is that of a ratio of two sums (Cochran 1977). With bases of 1 that is Student's."""
    from scipy.special import stdtrit

    base, amount, base_squares, products, squares = moments
    if base < ROUNDING:
        return Summary()
    mean, people = amount / base, base**2 / base_squares
    unit = 100 if measure.is_pooled and measure.name.endswith("_percent") else 1
    if people < 2 - ROUNDING:
        return Summary(mean=unit * mean)
    residual = max(squares - 2 * mean * products + mean**2 * base_squares, 0)
    margin = stdtrit(people - 1, (1 + CONFIDENCE) / 2) * math.sqrt(residual * people / (people - 1)) / base
    sd = None if measure.is_pooled else math.sqrt(residual / (people - 1))
    lower, upper = mean - margin, mean + margin
    if unit == 100:
        # Few events that all went one way have no spread over patients, and still say little.
        lower, upper = min(lower, _wilson(mean, base, -1)), max(upper, _wilson(mean, base, 1))
    figures = _within_reach(measure, unit * mean, unit * lower, unit * upper) | {"sd": sd}
    if counts is not None and measure.edges is not None and sd is not None:
        figures |= zip(("q1", "median", "q3"), _quartiles(counts, measure.edges, mean, sd), strict=True)
    return Summary(**figures)


def _wilson(share: float, events: float, side: int) -> float:
    """An end of the interval of a share (Wilson 1927)."""
    added, share = SDS_OF_95_PERCENT**2 / events, min(max(share, 0), 1)
    return (share + added / 2 + side * math.sqrt(added * (share * (1 - share) + added / 4))) / (1 + added)


def _quartiles(counts: Ints, edges: Floats, mean: float, sd: float) -> Floats:
    """A bin's people are spread evenly over it, within what the mean and the SD allow (Cantelli's inequality)."""
    places = np.repeat(np.arange(BINS), counts)
    within = (np.arange(len(places)) - (counts.cumsum() - counts)[places] + 0.5) / counts[places]
    found = np.quantile(edges[places] + within * np.diff(edges)[places], QUARTILES)
    return found.clip(mean - sd * np.sqrt(1 / QUARTILES - 1), mean + sd * np.sqrt(QUARTILES / (1 - QUARTILES)))


def noise_bounds(measures: Sequence[Measure], groups: int, tables: int) -> dict[str, Bound]:
    """A patient is in one group of each table. At these scales, their whole contribution is never longer than one."""
    count = len(_noised(measures))
    return {
        "members": Bound(np.zeros(groups), math.sqrt(tables / COUNT_SHARE)),
        "terms": Bound(np.zeros((groups, count, 2)), math.sqrt(tables * count / (1 - COUNT_SHARE))),
    }


def patient_terms(measures: Sequence[Measure], values: Floats, is_member: Mask) -> Arrays:
    """The second term tells the spread. The pair is never longer than the first can be, so it adds no noise."""
    scaled = np.array(
        [
            np.interp(amount, measure.noised_range, (-1, 1))
            for measure, amount in zip(measures, values[:, 0], strict=True)
            if measure.noised_range
        ]
    )
    return _for_groups(is_member, terms=np.stack([scaled, 1 - scaled**2], axis=1))


def noised_summaries(
    measures: Sequence[Measure], terms: Floats, terms_sd: float, patients: float, count_sd: float
) -> dict[str, Summary]:
    """Of one group, from its noised sums and the standard deviations of their noise."""
    found = {}
    for measure, (mean, rest) in zip(_noised(measures), terms / patients, strict=True):
        assert measure.noised_range is not None
        centre, reach, mean = np.mean(measure.noised_range), np.ptp(measure.noised_range) / 2, mean.clip(-1, 1)
        mean_sd, variance = math.hypot(terms_sd, mean * count_sd) / patients, 1 - rest - mean**2
        variance_sd = math.hypot(math.hypot(terms_sd, count_sd) / patients, 2 * mean * mean_sd)
        # A spread that is too low would narrow the interval, so a likely high one is taken.
        margin = SDS_OF_95_PERCENT * math.sqrt(mean_sd**2 + np.clip(variance + variance_sd, 0, 1) / patients)
        sd = reach * math.sqrt(min(variance, 1)) if variance > SURE_SDS * variance_sd else None
        found[measure.name] = Summary(
            sd=sd, **_within_reach(measure, *(centre + reach * (mean + np.array([0, -margin, margin]))))
        )
    return found


def _within_reach(measure: Measure, mean: float, lower: float, upper: float) -> dict[str, float | None]:
    lowest, highest = -math.inf if measure.is_signed else 0, 100 if measure.name.endswith("_percent") else math.inf
    return {"mean": mean, "lower": max(lower, lowest), "upper": min(upper, max(highest, mean))}


def _noised(measures: Sequence[Measure]) -> list[Measure]:
    return [measure for measure in measures if measure.noised_range]


def _for_groups(is_member: Mask, **own: Floats) -> Arrays:
    members = is_member.astype(float)
    return {"members": members} | {name: np.multiply.outer(members, array) for name, array in own.items()}
