"""Activity from several files. Two trackers count the same steps, so a second one only fills the first one's gaps."""

import numpy as np
import pandas as pd

from glucofed.records.channels import Channel
from glucofed.records.merging.merge_log import MergeLog, by_source
from glucofed.records.spacing import nearest
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Ints

TRACKED_WITHIN_S = 15 * MINUTE_S


def merge_activity(channel: Channel, records: pd.DataFrame, merge_log: MergeLog) -> pd.DataFrame:
    kept: list[pd.DataFrame] = []
    tracked: list[Ints] = []
    for own in by_source(records):
        own = merge_log.drop_repeats(own, channel)
        own_s, covered = own.time_s.to_numpy(), np.zeros(len(own), bool)
        first_s, last_s = own_s.min(), own_s.max()
        for other_s in (each for each in tracked if each[0] <= last_s and first_s <= each[-1]):
            near = np.abs(other_s[nearest(other_s, own_s)] - own_s) <= TRACKED_WITHIN_S
            covered |= near & (other_s[0] <= own_s) & (own_s <= other_s[-1])
        kept.append(merge_log.drop(own, covered, f"another file has {channel} for this time"))
        tracked.append(np.sort(own_s))
    return pd.concat(kept)
