"""Days for which an automatic pump's export gives only the sum of its basal insulin."""

import numpy as np
import pandas as pd

from glucofed.records.channels import PLAUSIBLE_RANGE, Channel
from glucofed.records.merging.clock import Clock
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.merging.spans import Spans, rate_at
from glucofed.records.timeline import Series
from glucofed.records.units import DAY_S, HOUR_S
from glucofed.utils.arrays import Floats, Ints

# A total and the logged rates are rounded, and so differ by up to this much.
TOLERANCE_U, TOLERANCE_SHARE = 0.3, 0.03
MIN_UNLOGGED_S = HOUR_S
NOTABLE_SHARE = 0.2


def unlogged_rates(
    records: pd.DataFrame, totals: pd.DataFrame, delivered: Series, logged: Series, clock: Clock, merge_log: MergeLog
) -> Spans:
    """For each day, the even rate at which the time without any record makes up the day's total.

    `delivered` has the rates that count towards a total, and `logged` is NaN wherever no record says what ran.
    """
    # Of two exports, the later one has more of the day.
    totals = totals.sort_values(["time_s", "value"]).drop_duplicates("time_s", keep="last")
    start_s = totals.time_s.to_numpy(np.int64)
    end_s = start_s + DAY_S + clock.offsets_s(start_s) - clock.offsets_s(start_s + DAY_S)
    end_s[:-1] = np.minimum(end_s[:-1], start_s[1:])
    # The last day ends with the upload.
    end_s[-1] = min(end_s[-1], max(records.time_s.max(), start_s[-1] + int(totals.duration_s.iloc[-1])))

    def during_days(rates: Floats, time_s: Ints) -> Floats:
        series = Series(time_s, rates)
        return (series.integral_until(end_s) - series.integral_until(start_s)) / HOUR_S

    time_s = np.unique(np.concatenate([start_s, end_s, logged.time_s, delivered.time_s]))
    unlogged_h = during_days(np.isnan(rate_at(logged, time_s)).astype(np.float64), time_s)
    # For someone with a pen, the total is that of the injections.
    injections = records[records.kind == Channel.LONG_INSULIN].groupby("time_s").value.max()
    injected = Series(injections.index.to_numpy(np.int64), injections.to_numpy(np.float64))
    total_u = totals.value.to_numpy()
    rest_u = total_u - during_days(np.nan_to_num(rate_at(delivered, time_s)), time_s)
    rest_u -= injected.total_until(end_s - 1) - injected.total_until(start_s - 1)

    is_missing = rest_u > np.maximum(TOLERANCE_U, TOLERANCE_SHARE * total_u) * (rest_u < total_u)
    rate = np.where(is_missing, rest_u, 0) / np.maximum(unlogged_h, MIN_UNLOGGED_S / HOUR_S)
    fits = (unlogged_h * HOUR_S >= MIN_UNLOGGED_S) & (rate <= PLAUSIBLE_RANGE[Channel.BASAL][1])
    reason = "a day's total of automatic basal insulin is spread evenly, as its course within the day is not known"
    merge_log.note("warning", reason, totals[is_missing & fits], is_about_doses=True)
    reason = "the basal rates do not add up to the day's total"
    is_off = (is_missing & ~fits) | (rest_u < -TOLERANCE_U)
    merge_log.note("warning", reason, totals[is_off & (np.abs(rest_u) > NOTABLE_SHARE * total_u)], is_about_doses=True)
    has_delivery = unlogged_h * HOUR_S < end_s - start_s - 1
    return Spans(start_s, end_s, rate).select(fits & (is_missing | has_delivery))
