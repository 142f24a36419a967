"""A patient's sensing delay, from ordinary sensor readings and finger sticks."""

from typing import Any

import numpy as np

from glucofed.clinical.lag import DELAYS_MIN, Pairs, relative_scatter
from glucofed.features.windows import require_readings
from glucofed.models.accuracy import mard_percent
from glucofed.records.channels import Channel, Flag
from glucofed.records.timeline import Timeline
from glucofed.records.units import MINUTE_S

MIN_OCCASIONS = 8
# If the sensor changes by the same amount after every finger stick, no delay fits better than another.
MIN_MOVEMENT_MG_DL = 12
MAX_INTERVAL_MIN = 40
# This is several times the scatter of a working sensor.
MAX_SCATTER = 0.35


def delay(timeline: Timeline) -> dict[str, Any]:
    """Estimate by how many minutes a patient's sensor lags behind their blood.

    Args:
        timeline: The patient's records, which need both sensor readings and finger sticks.

    Returns:
        What `glucofed delay --json` prints. If the records cannot tell, `delay_min` is None and `reason` says why.
    """
    require_readings(timeline)
    sticks, glucose = timeline[Channel.FINGERSTICK], timeline.glucose
    jumps_s = timeline.flagged_s(Flag.CLOCK_JUMP)
    # A reading at the limit of the sensor's range is not a measurement, and a clock jump hides the elapsed time.
    real = ~np.isin(glucose.time_s, timeline.flagged_s(Flag.LOW | Flag.HIGH))
    steady = np.searchsorted(jumps_s, sticks.time_s) == np.searchsorted(
        jumps_s, sticks.time_s + 2 * DELAYS_MIN[-1] * MINUTE_S
    )
    pairs = Pairs.of(
        sticks.time_s[steady] / MINUTE_S,
        sticks.value[steady],
        glucose.time_s[real] / MINUTE_S,
        glucose.value[real],
        relative_scatter,
    )

    result: dict[str, Any] = {
        "patient": timeline.patient,
        "synthetic": timeline.synthetic,
        "delay_min": None,
        "interval_min": None,
    }
    result |= {
        "pairs": len(pairs),
        "reason": None,
        "at_limit": None,
        "mard_percent": None,
        "corrected_mard_percent": None,
    }
    if len(pairs.occasions) < MIN_OCCASIONS:
        return result | {"reason": _too_few(len(sticks), len(pairs.occasions))}
    if np.std(pairs.sensor[:, -1] - pairs.sensor[:, 0]) < MIN_MOVEMENT_MG_DL:
        return result | {
            "reason": "glucose was too flat after the finger sticks. Take some while it rises, and some while it falls"
        }
    if pairs.loss(pairs.blood, pairs.sensor).min() > MAX_SCATTER:
        return result | {"reason": "the finger sticks match the sensor at no delay. Check their units and their clock"}
    low, high = pairs.interval_min()
    if high - low > MAX_INTERVAL_MIN:
        return result | {"reason": f"the finger sticks fit any delay from {low} to {high} minutes"}
    return result | {
        "delay_min": pairs.delay_min(),
        "interval_min": [low, high],
        "at_limit": pairs.delay_min() in (DELAYS_MIN[0], DELAYS_MIN[-1]),
        "mard_percent": mard_percent(pairs.blood, pairs.sensor[:, 0]),
        "corrected_mard_percent": mard_percent(pairs.blood, pairs.corrected()),
    }


def _too_few(sticks: int, occasions: int) -> str:
    if not sticks:
        return "the files hold no finger sticks"
    return (
        f"too few pairs: it takes {MIN_OCCASIONS} separate finger sticks with {DELAYS_MIN[-1]} minutes of readings "
        f"after them, and there are {occasions}"
    )
