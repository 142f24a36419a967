"""Where a pump's records stop. A rate holds until the next one, but not beyond the pump that gave it."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from glucofed.records.channels import BASAL_KINDS, Channel, Event
from glucofed.records.extract import Extract
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.merging.spans import NEVER_S, Spans
from glucofed.records.timeline import Period, Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S
from glucofed.utils.arrays import Ints

# One export may end with the evening's last bolus, and the next begin with breakfast.
MAX_BETWEEN_EXPORTS_S = 12 * HOUR_S
# For a rate of which nothing says how long it ran.
LONGEST_HOLD_S = DAY_S
LONGEST_GAP_S = 2 * DAY_S
# Fewer do not show how often records come.
MIN_STEPS = 5


def ended(rates: Series, records: pd.DataFrame, last_s: int, merge_log: MergeLog) -> tuple[Series, Ints]:
    """The rates less those that a schedule has put where the pump's records pause, and where these pauses begin."""
    is_unknown, next_s = np.isnan(rates.value), np.append(rates.time_s[1:], last_s)[: len(rates)]
    rates = Series(rates.time_s, np.nan_to_num(rates.value))
    if not len(rates) or records.empty:
        return rates, np.zeros(0, np.int64)
    has_schedule = any(extract.profiles or extract.switches for extract in merge_log.extracts)
    # One unknown rate may follow another.
    unknown = _joined(Spans(rates.time_s, next_s, rates.value).select(is_unknown))
    pauses = _joined(
        pauses_between(_pump_periods(records, has_schedule, merge_log)),
        unknown.select(unknown.end_s - unknown.start_s > MAX_BETWEEN_EXPORTS_S),
        _without_any_record(records),
        _unheard(records),
    )
    if has_schedule:
        time_s = np.union1d(rates.time_s[np.isnan(pauses.at(rates.time_s - 1))], pauses.end_s[pauses.end_s < NEVER_S])
        time_s = time_s[time_s >= rates.time_s[0]]
        rates = Series(time_s, rates.held_at(time_s))
    return rates, pauses.start_s[rates.count_until(pauses.start_s) > 0]


def pauses_between(periods: Iterable[Period]) -> Spans:
    """The times that none of the periods covers, from the first on. The last pause never ends."""
    pauses = _between(*np.array(list(periods), np.int64).reshape(-1, 2).T)
    return pauses.select(pauses.end_s - pauses.start_s > MAX_BETWEEN_EXPORTS_S)


def _between(start_s: Ints, end_s: Ints) -> Spans:
    order = np.argsort(start_s, kind="stable")
    end_s, next_s = np.maximum.accumulate(end_s[order]), np.append(start_s[order][1:], NEVER_S)[: len(order)]
    return Spans(end_s, next_s, np.zeros(len(order))).select(end_s < next_s)


def _joined(*spans: Spans) -> Spans:
    """Those that touch or overlap become one."""
    start_s = np.concatenate([some.start_s for some in spans])
    end_s = np.concatenate([some.end_s for some in spans])
    rest = _between(np.append(-NEVER_S, start_s), np.append(-NEVER_S, end_s))
    return _between(rest.start_s, rest.end_s)


def _without_any_record(records: pd.DataFrame) -> Spans:
    """As between two stays in hospital that one table holds."""
    gaps = _between(records.time_s.to_numpy(), _until_s(records))
    return gaps.select((gaps.end_s - gaps.start_s > LONGEST_GAP_S) & (gaps.end_s < NEVER_S) & _are_frequent(records))


def _unheard(records: pd.DataFrame) -> Spans:
    """A pump that is heard from several times a day, and then not for a whole day, is no longer worn."""
    own = records[records.kind.isin({*BASAL_KINDS, Channel.BOLUS, Channel.LONG_INSULIN})].sort_values("time_s")
    # Once long-acting insulin is injected, the boluses are a pen's until the next rate.
    is_injecting = (own.kind == Channel.LONG_INSULIN).astype(float).mask(own.kind == Channel.BOLUS).ffill() == 1
    heard = own[~is_injecting]
    heard = heard if _are_frequent(heard) else heard[:0]
    return _between(heard.time_s.to_numpy(), _until_s(heard) + LONGEST_HOLD_S)


def _are_frequent(records: pd.DataFrame) -> bool:
    steps_s = np.diff(np.unique(records.time_s))
    return len(steps_s) >= MIN_STEPS and bool(np.median(steps_s) <= LONGEST_HOLD_S / 2)


def _until_s(records: pd.DataFrame) -> Ints:
    # A suspension has a duration only for want of a known end.
    return (records.time_s + records.duration_s * (records.kind != Event.SUSPENSION)).to_numpy(np.int64)


def basal_periods(timeline: Timeline) -> Iterator[Period]:
    """Those in which the timeline's basal rate is known."""
    time_s, ends_s = timeline[Channel.BASAL].time_s, timeline.basal_ends_s
    parts = np.split(time_s, np.searchsorted(time_s, ends_s, "right"))
    for rates_s, end_s in zip(parts, [*ends_s, timeline.period_s[1]], strict=True):
        if len(rates_s):
            yield Period(int(rates_s[0]), int(end_s))


def _pump_periods(records: pd.DataFrame, has_schedule: bool, merge_log: MergeLog) -> Iterator[Period]:
    for _, own in records.groupby("source"):
        if not _is_pumps(merge_log.extracts[own.source.iloc[0]], own, has_schedule):
            continue
        stated_s = np.sort(own.time_s[own.kind == Event.BASAL_END].to_numpy())
        for ends_before, part in own.groupby(pd.Index(np.searchsorted(stated_s, own.time_s.to_numpy()))):
            rates_s = np.sort(part.time_s[part.kind == Channel.BASAL].to_numpy())
            if ends_before == 0:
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
    end_s = int(_until_s(records).max())
    if not len(rates_s) or rates_s[-1] < end_s or (records.kind == Event.BASAL_END).any():
        return end_s
    steps_s = np.diff(np.unique(rates_s)).astype(np.float64)
    return end_s + (min(int(np.median(steps_s)), LONGEST_HOLD_S) if len(steps_s) else LONGEST_HOLD_S)
