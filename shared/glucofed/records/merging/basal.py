"""The basal rate that was delivered: the scheduled rate, overridden by temporary rates and suspensions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glucofed.records.channels import Channel, Event
from glucofed.records.extract import BasalSchedule
from glucofed.records.merging.clock import Clock, to_utc
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.timeline import Series
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints

TEMPORARY = (Event.TEMPORARY_RATE, Event.TEMPORARY_FACTOR)
# Pumps round a rate's start and duration separately, which leaves a second or two between consecutive rates.
SEAM_S = 5
NOTABLE_UNKNOWN_S = 5 * MINUTE_S


def merge_basal(records: pd.DataFrame, period_s: tuple[int, int], clock: Clock, merge_log: MergeLog) -> Series:
    """`period_s` spans all the patient's records. A pump's daily schedule is repeated over it."""
    scheduled = _scheduled(records[records.kind == Channel.BASAL], _programmed(period_s, clock, merge_log), merge_log)
    temporary = records[records.kind.isin(TEMPORARY)].sort_values(["time_s", "duration_s"], kind="stable")
    temporary = merge_log.drop_repeats(temporary, "temporary basal")
    is_factor = (temporary.kind == Event.TEMPORARY_FACTOR) & (temporary.value > 0) & (temporary.duration_s > 0)
    baseless = is_factor & (scheduled.count_until(temporary.time_s.to_numpy()) == 0)
    temporary = merge_log.drop(temporary, baseless, "a percentage of a basal rate that is not known")
    if not (temporary.duration_s > 0).any():
        return scheduled

    # Each temporary rate ends the one before, so one that is reissued is not delivered twice.
    start_s, next_s = temporary.time_s.to_numpy(), temporary.time_s.shift(-1, fill_value=2**62).to_numpy()
    end_s = start_s + temporary.duration_s.round().to_numpy(np.int64)
    end_s = np.where((end_s > start_s) & (end_s + SEAM_S >= next_s), next_s, end_s)
    lasting = end_s > start_s
    time_s = np.unique(np.concatenate([scheduled.time_s, start_s[lasting], end_s[lasting]]))
    latest = np.searchsorted(start_s, time_s, side="right") - 1
    overridden = (latest >= 0) & (time_s < end_s[latest])
    base, value = _rate_at(scheduled, time_s), temporary.value.to_numpy()[latest]
    scales = (temporary.kind == Event.TEMPORARY_FACTOR).to_numpy()[latest] & (value > 0)
    rate = np.where(overridden, np.where(scales, base * value, value), base)

    if (np.diff(time_s, append=period_s[1])[np.isnan(rate)] > NOTABLE_UNKNOWN_S).any():
        reason = "where no temporary basal runs, the scheduled rate is unknown and stands as 0. Add the pump's profile"
        merge_log.warn(temporary.source.iloc[0], reason)
    return Series(time_s, np.nan_to_num(rate))


def _rate_at(rates: Series, time_s: Ints) -> Floats:
    return np.concatenate([[np.nan], rates.value])[rates.count_until(time_s)]


def _scheduled(rates: pd.DataFrame, programmed: "pd.Series[float]", merge_log: MergeLog) -> Series:
    # If a rate is set twice at the same time, the later row wins.
    rates = merge_log.drop_repeats(rates[::-1], Channel.BASAL)
    rates = merge_log.drop(rates, rates.duplicated("time_s"), f"another {Channel.BASAL} value has the same time")
    if len(rates):  # Logged rates take priority over the programmed schedule.
        programmed = programmed[(programmed.index < rates.time_s.min()) | (programmed.index > rates.time_s.max())]
    both = pd.concat([rates.set_index("time_s").value, programmed]).sort_index()
    return Series(both.index.to_numpy(np.int64), both.to_numpy(np.float64))


def _programmed(period_s: tuple[int, int], clock: Clock, merge_log: MergeLog) -> "pd.Series[float]":
    """Each schedule from its start to that of the next, as rates by time."""
    schedules: Sequence[BasalSchedule] = sorted(
        (schedule for extract in merge_log.extracts for schedule in extract.schedules),
        key=lambda each: each.start_utc_s,
    )
    first_s, last_s = period_s
    if schedules and schedules[0].start_utc_s > first_s:
        source = next(at for at, extract in enumerate(merge_log.extracts) if schedules[0] in extract.schedules)
        merge_log.warn(source, "the records begin before the oldest profile, which stands for that time too")
    edges_s = np.clip([first_s, *(each.start_utc_s for each in schedules[1:]), last_s + 1], first_s, last_s + 1)
    parts = [
        _laid_out(schedule, start_s, end_s, clock)
        for schedule, start_s, end_s in zip(schedules, edges_s, edges_s[1:], strict=False)
        if start_s < end_s
    ]
    return pd.concat([pd.Series([], np.zeros(0, np.int64), dtype=np.float64), *parts])


def _laid_out(schedule: BasalSchedule, start_s: int, end_s: int, clock: Clock) -> "pd.Series[float]":
    seconds, rates = np.array(sorted(schedule.rates_u_per_h.items())).T
    days = np.arange(start_s // DAY_S - 2, end_s // DAY_S + 2)
    wall_s = (days[:, None] * DAY_S + seconds).ravel().astype(np.int64)
    zone = schedule.zone or clock.zone
    time_s = np.maximum(to_utc(wall_s, zone)[0] if zone else wall_s - clock.offsets_s(wall_s), start_s)
    laid_out = pd.Series(np.tile(rates, len(days)), time_s)[time_s < end_s]
    return laid_out[~laid_out.index.duplicated(keep="last")]
