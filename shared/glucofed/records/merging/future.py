"""Records that are dated in the future. They are set aside, or one of them would be taken for the present."""

import time

import numpy as np
import pandas as pd

from glucofed.records.channels import Channel
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.timeline import MAX_AHEAD_MIN, MAX_GAP_MIN, Future
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Ints, Mask

IN_THE_FUTURE = "dated in the future. Check the device's clock, and the time zone"
MAX_OFFSET_S = 14 * HOUR_S
MAX_STRAY_ROWS = 12
# Fewer readings than this may be typing errors.
MIN_READINGS_AHEAD = 3


def latest_present_s() -> int:
    """In UTC. Whatever is dated later lies in the future."""
    return int(time.time()) + MAX_AHEAD_MIN * MINUTE_S


def future_records(records: pd.DataFrame, is_on_utc: bool, merge_log: MergeLog) -> tuple[Mask, Future | None]:
    time_s = records.time_s.to_numpy()
    latest_s = latest_present_s() if is_on_utc else _latest_wall_s(time_s)
    is_future = time_s > latest_s
    is_future &= ~np.array([extract.has_shifted_dates for extract in merge_log.extracts])[records.source]
    if not is_future.any():
        return is_future, None
    if is_future.all():
        # There is no present to hide, and researchers shift dates to protect their patients.
        merge_log.warn(records.source.iloc[0], f"every record is {IN_THE_FUTURE}")
        return ~is_future, Future(int(time_s.min()), is_clock_ahead=True)
    merge_log.note("set aside", IN_THE_FUTURE, records[is_future])
    readings_s = np.unique(time_s[(records.kind == Channel.GLUCOSE).to_numpy()])
    return is_future, Future(int(time_s[is_future].min()), _run_through(readings_s, latest_s))


def _latest_wall_s(wall_s: Ints) -> int:
    """Without a zone, the file may come from further east. Then its present is more than a few rows after a gap."""
    present_s = latest_present_s()
    local_s, limit_s = present_s + time.localtime().tm_gmtoff, present_s + MAX_OFFSET_S
    ahead_s = np.unique(wall_s[(local_s < wall_s) & (wall_s <= limit_s)])
    if 0 < len(ahead_s) <= MAX_STRAY_ROWS and (wall_s <= local_s).any():
        is_apart = ahead_s[0] - wall_s[wall_s <= local_s].max() > MAX_GAP_MIN * MINUTE_S
        return local_s if is_apart else limit_s
    return limit_s


def _run_through(readings_s: Ints, latest_s: int) -> bool:
    first_ahead = int(np.searchsorted(readings_s, latest_s, "right"))
    steps_s = np.diff(readings_s[max(first_ahead - 1, 0) : first_ahead + MIN_READINGS_AHEAD])
    return len(steps_s) == MIN_READINGS_AHEAD and bool(steps_s.max() <= MAX_GAP_MIN * MINUTE_S)
