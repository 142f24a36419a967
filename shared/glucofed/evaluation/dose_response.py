"""How a model's forecast moves when a bolus or a meal is added to a real record, at the moment of the forecast."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from glucofed.config.settings import Settings
from glucofed.evaluation.scores import SHARED_VARIANTS
from glucofed.features.windows import SCORED_COLUMNS, SCORED_HORIZONS_MIN, Windows
from glucofed.models.base import Forecaster, Variant
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import HOUR_S
from glucofed.utils.arrays import Arrays, Ints, Shapes

# The amount that is added, and the direction in which it should move glucose.
ADDED = {Channel.BOLUS: (5.0, -1), Channel.CARBS: (40.0, 1)}
TOLERANCE_MG_DL = 1.0
# One copy of the record takes an addition at many moments, so far apart that each has worn off by the next.
APART_S = 7 * HOUR_S
COPIES, MAX_MOMENTS_PER_COPY = 4, 50

_TABLE = (len(SHARED_VARIANTS), len(ADDED), len(SCORED_HORIZONS_MIN))
RESPONSE_SHAPES: Shapes = {"response": _TABLE, "wrong_responses": _TABLE, "response_moments": ()}


class DoseResponse(Settings):
    """Pooled over the moments of all patients."""

    variant: Variant
    added: Literal["bolus_u", "carbs_g"]
    amount: float
    horizon_min: int
    moments: int
    mean_change_mg_dl: float
    # The moments at which the forecast moved the wrong way by over 1 mg/dL.
    wrong_percent: float


def response_totals(models: Sequence[Forecaster], windows: Windows) -> Arrays:
    """`models` are one patient's, in the order of `SHARED_VARIANTS`."""
    copies, by_copy = list(_moments_s(windows.origin_s)), []
    plain = Windows(windows.timeline, np.unique(np.concatenate(copies)))
    for origin_s in copies:
        added = [Windows(with_added(plain.timeline, each, origin_s, ADDED[each][0]), origin_s) for each in ADDED]
        rows = np.searchsorted(plain.origin_s, origin_s)
        by_copy.append([[model.predict(each) - model.predict(plain)[rows] for each in added] for model in models])
    # Models x additions x moments x horizons.
    changes = np.concatenate(by_copy, axis=2)[..., SCORED_COLUMNS]
    directions = np.array([direction for _, direction in ADDED.values()])[:, None, None]
    return {
        "response": changes.sum(axis=2),
        "wrong_responses": (changes * directions < -TOLERANCE_MG_DL).sum(axis=2, dtype=float),
        "response_moments": np.array(float(changes.shape[2])),
    }


def rises_with_insulin(model: Forecaster, windows: Windows) -> bool:
    return bool(response_totals([model], windows)["wrong_responses"][0, list(ADDED).index(Channel.BOLUS)].any())


def dose_responses(totals: Arrays) -> list[DoseResponse]:
    moments, channels = max(round(float(totals["response_moments"])), 1), list(ADDED)
    return [
        DoseResponse.checked(
            {
                "variant": SHARED_VARIANTS[cell[0]],
                "added": channels[cell[1]].value,
                "amount": ADDED[channels[cell[1]]][0],
                "horizon_min": SCORED_HORIZONS_MIN[cell[2]],
                "moments": moments,
                "mean_change_mg_dl": totals["response"][cell] / moments,
                "wrong_percent": 100 * totals["wrong_responses"][cell] / moments,
            }
        )
        for cell in np.ndindex(_TABLE)
    ]


def with_added(timeline: Timeline, channel: Channel, time_s: Ints, amount: float) -> Timeline:
    log = timeline[channel]
    every_s, places = np.unique(np.concatenate([log.time_s, time_s]), return_inverse=True)
    amounts = np.bincount(places, np.concatenate([log.value, np.full(len(time_s), amount)]))
    return replace(timeline, channels={**timeline.channels, channel: Series(every_s, amounts.astype(float))})


def _moments_s(origin_s: Ints) -> Iterator[Ints]:
    """For each copy, the first origin in each of evenly spaced hours."""
    step_s = max(APART_S + HOUR_S, int(origin_s[-1] - origin_s[0]) // MAX_MOMENTS_PER_COPY + 1)
    for copy in range(COPIES):
        wanted_s = np.arange(origin_s[0] + copy * step_s // COPIES, origin_s[-1] + 1, step_s)
        found_s = origin_s[np.searchsorted(origin_s, wanted_s)]
        if (is_near := found_s - wanted_s <= HOUR_S).any():
            yield found_s[is_near]
