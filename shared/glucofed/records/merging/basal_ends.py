"""Where a pump's records stop. A rate holds until the next one, but not beyond the export that states it."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from glucofed.records.channels import BASAL_KINDS, Channel, Event
from glucofed.records.extract import Extract, grouped
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.merging.spans import NEVER_S, Spans
from glucofed.records.timeline import Period, Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S
from glucofed.utils.arrays import Ints

# One export may end with the evening's last bolus, and the next begin with breakfast.
MAX_BETWEEN_EXPORTS_S = 12 * HOUR_S
# For a rate of which nothing says how long it ran.
LONGEST_HOLD_S = DAY_S


def ended(rates: Series, records: pd.DataFrame, merge_log: MergeLog) -> tuple[Series, Ints]:
    """The rates less those that a schedule has put between and after the pump's exports, and where these end."""
    if not len(rates):
        return rates, np.zeros(0, np.int64)
    has_schedule = any(extract.profiles or extract.switches for extract in merge_log.extracts)
    pauses = pauses_between(_pump_periods(records, has_schedule, merge_log))
    if has_schedule:
        time_s = np.union1d(rates.time_s[np.isnan(pauses.at(rates.time_s - 1))], pauses.end_s[:-1])
        time_s = time_s[time_s >= rates.time_s[0]]
        rates = Series(time_s, rates.held_at(time_s))
    return rates, pauses.start_s[rates.count_until(pauses.start_s) > 0]


def pauses_between(periods: Iterable[Period]) -> Spans:
    """The times that none of the periods covers, from the first on. The last pause never ends."""
    start_s, end_s = np.array(sorted(periods), np.int64).reshape(-1, 2).T
    end_s, next_s = np.maximum.accumulate(end_s), np.append(start_s[1:], NEVER_S)[: len(start_s)]
    return Spans(end_s, next_s, np.zeros(len(end_s))).select(next_s - end_s > MAX_BETWEEN_EXPORTS_S)


def basal_periods(timeline: Timeline) -> Iterator[Period]:
    """Those in which the timeline's basal rate is known."""
    time_s, ends_s = timeline[Channel.BASAL].time_s, timeline.basal_ends_s
    parts = np.split(time_s, np.searchsorted(time_s, ends_s, "right"))
    for rates_s, end_s in zip(parts, [*ends_s, timeline.period_s[1]], strict=True):
        if len(rates_s):
            yield Period(int(rates_s[0]), int(end_s))


def _pump_periods(records: pd.DataFrame, has_schedule: bool, merge_log: MergeLog) -> Iterator[Period]:
    for source, own in grouped(records, records.source.to_numpy()):
        if not _is_pumps(merge_log.extracts[source], own, has_schedule):
            continue
        stated_s = np.sort(own.time_s[own.kind == Event.BASAL_END].to_numpy())
        for number, part in grouped(own, np.searchsorted(stated_s, own.time_s.to_numpy())):
            rates_s = np.sort(part.time_s[part.kind == Channel.BASAL].to_numpy())
            if number == 0:
                yield Period(part.time_s.min(), _end_s(part, rates_s))
            elif len(rates_s):
                yield Period(rates_s[0], _end_s(part, rates_s))


def _is_pumps(extract: Extract, records: pd.DataFrame, has_schedule: bool) -> bool:
    # A schedule comes in a file of its own, and Nightscout's other files say for how long it was in use.
    if records.kind.isin(BASAL_KINDS).any() or (has_schedule and extract.origin.format.startswith("Nightscout")):
        return True
    # A pump's next export has no rate if that has not changed.
    return (extract.origin.is_from_pump or extract.has_basal_column) and bool((records.kind == Channel.BOLUS).any())


def _end_s(records: pd.DataFrame, rates_s: Ints) -> int:
    """A file that ends with a new rate does not say how long that ran, so it runs as long as its rates usually do."""
    # A suspension has a duration only for want of a known end.
    end_s = int((records.time_s + records.duration_s * (records.kind != Event.SUSPENSION)).max())
    if not len(rates_s) or rates_s[-1] < end_s:
        return end_s
    steps_s = np.diff(np.unique(rates_s)).astype(np.float64)
    return end_s + (min(int(np.median(steps_s)), LONGEST_HOLD_S) if len(steps_s) else LONGEST_HOLD_S)
