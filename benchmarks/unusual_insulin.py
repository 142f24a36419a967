"""How often `unusual_insulin` is raised on real records, and whether it is raised for an overdose added to them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from glucofed.features.logs import is_logged
from glucofed.physiology.habit import EnteredFactors
from glucofed.physiology.untreated import untreated
from glucofed.records.channels import Channel
from glucofed.records.spacing import worn_s
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S
from glucofed.utils.terminal import print_table
from starter.cohorts import read_public

OVERDOSE_U, USUAL_BOLUS_U, TRIALS_PER_PATIENT = 20, (4, 6), 500
WITHOUT_CARBS_S = 3 * HOUR_S
# Older records do not change the answer, and would make it slow.
READS_S = 16 * DAY_S


def score_unusual_insulin(cohorts: Path) -> None:
    rows = []
    for cohort in ("t1d-uom", "azt1d", "hupa-ucm"):
        timelines = [each for each in read_public(cohorts, cohort) if len(each[Channel.BOLUS])]
        flags, days = np.array([_flags_and_days(each) for each in timelines]).T
        found = [is_found for each in timelines for is_found in _overdoses_found(each)]
        rates = (flags.sum() / days.sum(), (flags / days)[days > 0].max())
        rows.append([cohort, f"{days.sum():.0f}", *(f"{rate:.3f}" for rate in rates), f"{sum(found)} of {len(found)}"])
    print_table(["Cohort", "Days with doses", "Flags a day", "Most for one patient", "Overdoses flagged"], rows)


def _flags_and_days(timeline: Timeline) -> tuple[int, float]:
    """At every reading. A flag counts each time that it comes on."""
    origin_s = timeline.glucose.time_s[is_logged(timeline[Channel.BOLUS], timeline.glucose.time_s) > 0]
    is_flagged = np.array([_is_flagged(timeline, each) for each in origin_s.tolist()], int)
    return int((np.diff(is_flagged, prepend=0) > 0).sum()), worn_s(origin_s) / DAY_S


def _overdoses_found(timeline: Timeline) -> list[bool]:
    """Only for people who usually take about 5 U, and at readings long after their last meal."""
    boluses, carbs, time_s = timeline[Channel.BOLUS], timeline[Channel.CARBS], timeline.glucose.time_s
    if not USUAL_BOLUS_U[0] <= np.median(boluses.value) <= USUAL_BOLUS_U[1]:
        return []
    is_free = (carbs.count_until(time_s) == carbs.count_until(time_s - WITHOUT_CARBS_S)) & ~np.isin(
        time_s, boluses.time_s
    )
    usable_s, found = time_s[is_free & (is_logged(boluses, time_s) > 0)], []
    for origin_s in np.random.default_rng(0).permutation(usable_s)[:TRIALS_PER_PATIENT].tolist():
        before = boluses.until(origin_s)
        given = Series(np.append(before.time_s, origin_s), np.append(before.value, OVERDOSE_U))
        found.append(_is_flagged(replace(timeline, channels={**timeline.channels, Channel.BOLUS: given}), origin_s))
    return found


def _is_flagged(timeline: Timeline, origin_s: int) -> bool:
    found = untreated(timeline.since(origin_s - READS_S).until(origin_s), EnteredFactors())
    return found is not None and found.is_insulin_unusual
