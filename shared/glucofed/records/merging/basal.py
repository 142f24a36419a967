"""The basal rate that was delivered.

Each of these overrides those before it: the schedule, a day's total, automatic doses, the pump's own record of what it
delivered, a temporary rate, and a suspension.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from glucofed.records.channels import BASAL_KINDS, Channel, Event, Flag
from glucofed.records.merging.basal_ends import ended
from glucofed.records.merging.clock import Clock
from glucofed.records.merging.day_totals import unlogged_rates
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.merging.schedule import programmed_rates
from glucofed.records.merging.spans import NEVER_S, SEAM_S, Spans, overlaid, rate_at
from glucofed.records.timeline import Series
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Ints, Mask

DOSE_EVERY_S = 5 * MINUTE_S
# An automatic pump logs no dose while it holds its basal back, which it may do for this long.
MAX_WITHHELD_S = 3 * HOUR_S
NOTABLE_UNKNOWN_S = 5 * MINUTE_S


class Basal(NamedTuple):
    rates: Series
    # Where the pump's records stop.
    ends_s: Ints
    # The times of the rates that come from a day's total.
    from_totals_s: Ints


def merge_basal(records: pd.DataFrame, period_s: tuple[int, int], clock: Clock, merge_log: MergeLog) -> Basal:
    """`period_s` spans all the patient's records. A pump's daily schedule is repeated over it."""
    rates, spread = _delivered(records, period_s, clock, merge_log)
    rates, ends_s = ended(rates, records, period_s[1], merge_log)
    converted_s = records.time_s[(records.kind == Channel.BASAL) & (records["flags"] & int(Flag.DAY_TOTAL) != 0)]
    is_from_total = (rate_at(spread, rates.time_s) == 1) | np.isin(rates.time_s, converted_s)
    return Basal(rates, ends_s, rates.time_s[is_from_total])


def _delivered(
    records: pd.DataFrame, period_s: tuple[int, int], clock: Clock, merge_log: MergeLog
) -> tuple[Series, Series]:
    """The rates, which are NaN where none is known, and a series that is 1 wherever a day's total gives the rate."""
    own, spread = records[records.kind.isin(BASAL_KINDS - {Event.BASAL_END})], Series()
    if own.empty and not any(each.profiles or each.switches for each in merge_log.extracts):
        return Series(), spread
    rates = _scheduled(own[own.kind == Channel.BASAL], programmed_rates(period_s, clock, merge_log), merge_log)
    if (events := own[own.kind != Channel.BASAL].sort_values(["time_s", "duration_s"], kind="stable")).empty:
        return rates, spread

    kind_of_event = events.kind.to_numpy()

    def of_kind(*kinds: Event) -> pd.DataFrame:
        return merge_log.drop_repeats(events[np.isin(kind_of_event, kinds)], "basal")

    withheld, doses = _doses(of_kind(Event.BASAL_DOSE))
    deliveries = [doses, *_segments(of_kind(Event.BASAL_SEGMENT))]
    temporary = _temporary(of_kind(Event.TEMPORARY_RATE, Event.TEMPORARY_FACTOR), rates, merge_log)
    spans, is_factor = Spans.of(temporary), _is_factor(temporary)
    factors = spans.select(Spans.of(temporary.assign(value=is_factor)).value == 1)
    absolute = spans.select(~np.isin(spans.start_s, factors.start_s))
    suspensions = _suspensions(of_kind(Event.SUSPENSION), spans)

    scaled = overlaid(rates, factors, is_factor=True)
    rates = overlaid(rates, withheld)
    if len(totals := events[events.kind == Event.BASAL_TOTAL]):
        delivered = reduce(overlaid, deliveries, Series())
        logged = reduce(overlaid, [spans, suspensions], delivered)
        days = unlogged_rates(records, totals, delivered, logged, clock, merge_log)
        rates = overlaid(rates, days)
        time_s = np.union1d(rates.time_s, logged.time_s)
        spread = Series(time_s, 1.0 * (np.isfinite(days.at(time_s)) & np.isnan(rate_at(logged, time_s))))
    rates = reduce(overlaid, [_during(scaled, factors), *deliveries, absolute, suspensions], rates)

    if (np.diff(rates.time_s, append=period_s[1])[np.isnan(rates.value)] > NOTABLE_UNKNOWN_S).any():
        reason = "where no basal rate is recorded, the scheduled rate is unknown and no insulin is counted"
        advice = ". Add the pump's profile" if len(temporary) else ""
        merge_log.warn(events.source.iloc[0], reason + advice, is_about_doses=True)
    return rates, spread


def _scheduled(rates: pd.DataFrame, programmed: "pd.Series[float]", merge_log: MergeLog) -> Series:
    # If a rate is set twice at the same time, the later row wins.
    rates = merge_log.drop_repeats(rates[::-1], Channel.BASAL)
    rates = merge_log.drop(rates, rates.duplicated("time_s"), f"another {Channel.BASAL} value has the same time")
    if len(rates):  # Logged rates take priority over the programmed schedule.
        programmed = programmed[(programmed.index < rates.time_s.min()) | (programmed.index > rates.time_s.max())]
    both = pd.concat([rates.set_index("time_s").value, programmed]).sort_index()
    return Series(both.index.to_numpy(np.int64), both.to_numpy(np.float64))


def _doses(doses: pd.DataFrame) -> tuple[Spans, Spans]:
    """The pauses between doses, and the doses as rates. Each lasts until the next, if that comes about on time."""
    time_s = doses.time_s.to_numpy(np.int64)
    is_first = np.diff(time_s, prepend=-NEVER_S) >= MINUTE_S
    start_s, units = time_s[is_first], np.bincount(np.cumsum(is_first) - 1, doses.value.to_numpy())
    next_s = np.append(start_s[1:], NEVER_S)[: len(start_s)]
    end_s = np.where(next_s - start_s <= 1.5 * DOSE_EVERY_S, next_s, start_s + DOSE_EVERY_S)
    pauses = Spans(end_s, next_s, np.zeros(len(end_s))).select((end_s < next_s) & (next_s - end_s <= MAX_WITHHELD_S))
    return pauses, Spans(start_s, end_s, units * HOUR_S / (end_s - start_s))


def _segments(segments: pd.DataFrame) -> list[Spans]:
    """A segment that lies inside another interrupts it. Times to the minute leave gaps of up to a minute."""
    segments = segments.sort_values(["time_s", "duration_s"], ascending=[True, False], kind="stable")
    end_s = segments.time_s + segments.duration_s
    is_inside = end_s + MINUTE_S < end_s.cummax().shift(fill_value=-np.inf)
    seam_s = MINUTE_S if (segments.time_s % MINUTE_S == 0).all() else SEAM_S
    return [Spans.of(segments[~is_inside], seam_s), Spans.of(segments[is_inside], seam_s)]


def _is_factor(temporary: pd.DataFrame) -> Mask:
    """Nought percent is no insulin, whatever the schedule."""
    return ((temporary.kind == Event.TEMPORARY_FACTOR) & (temporary.value > 0)).to_numpy(bool)


def _temporary(temporary: pd.DataFrame, scheduled: Series, merge_log: MergeLog) -> pd.DataFrame:
    is_unknown = scheduled.count_until(temporary.time_s.to_numpy()) == 0
    baseless = _is_factor(temporary) & (temporary.duration_s > 0) & is_unknown
    return merge_log.drop(temporary, baseless, "a percentage of a basal rate that is not known", is_about_doses=True)


def _suspensions(records: pd.DataFrame, temporary: Spans) -> Spans:
    """A temporary rate goes on after a suspension. If no resumption was logged, the next new rate shows it."""
    spans = Spans.of(records)
    delivering_s = np.append(temporary.start_s[temporary.value > 0], NEVER_S)
    next_s = delivering_s[np.searchsorted(delivering_s, spans.start_s, side="right")]
    is_resumed = np.isin(spans.end_s, records.time_s[records.duration_s == 0])
    return Spans(spans.start_s, np.where(is_resumed, spans.end_s, np.minimum(spans.end_s, next_s)), spans.value)


def _during(rates: Series, spans: Spans) -> Spans:
    """The parts of a series that lie within the spans."""
    parts = Spans(rates.time_s[:-1], rates.time_s[1:], rates.value[:-1])
    return parts.select(np.isfinite(spans.at(parts.start_s)))
