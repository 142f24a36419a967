"""What a pump's bolus calculator leaves in an export: copies of the sensor's value, and meals that were typed twice."""

import numpy as np
import pandas as pd

from glucofed.records.channels import IN_CALCULATOR
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.timeline import Series
from glucofed.records.units import MINUTE_S

# The calculator is filled in when it is opened, and a further reading may come before it is closed.
COPIED_WITHIN_S = 10 * MINUTE_S
# One table may give whole mg/dL, and another the same value converted from mmol/L.
ROUNDING_MG_DL = 0.5
# Up to this share of a meter's values equal one of two readings by chance.
CHANCE_SHARE, CHANCE_DEVIATIONS = 0.12, 2.5
RESTART_WITHIN_S, BOLUS_WITHIN_S = 10 * MINUTE_S, 5 * MINUTE_S


def without_copied_readings(fingersticks: pd.DataFrame, readings: Series, merge_log: MergeLog) -> pd.DataFrame:
    """No column marks a copy. But a file that has copies equals the sensor far more often than a meter does."""
    time_s, values = fingersticks.time_s.to_numpy()[:, None], fingersticks.value.to_numpy()[:, None]
    latest_two = readings.count_until(time_s) - np.array([1, 2])
    is_recent = np.append(readings.time_s, [0, 0])[latest_two] >= time_s - COPIED_WITHIN_S
    is_equal = is_recent & (np.abs(np.append(readings.value, [0, 0])[latest_two] - values) <= ROUNDING_MG_DL)
    sources = fingersticks.source.to_numpy()
    compared, equal = (np.bincount(sources, rows.any(axis=1))[sources] for rows in (is_recent, is_equal))
    by_chance = CHANCE_SHARE * compared + CHANCE_DEVIATIONS * np.sqrt(CHANCE_SHARE * (1 - CHANCE_SHARE) * compared)
    has_copies = (equal >= 2) & (equal >= np.minimum(by_chance, compared / 2))
    reason = "the sensor's value, copied into a bolus calculator, is no finger stick"
    return merge_log.drop(fingersticks, has_copies & is_equal.any(axis=1), reason)


def without_restarts(carbs: pd.DataFrame, boluses: pd.DataFrame, merge_log: MergeLog) -> pd.DataFrame:
    """Equal carbs in two runs of the calculator are one meal if just one bolus came of them."""
    runs = carbs[carbs["flags"] == IN_CALCULATOR].sort_values(["source", "value", "time_s"], kind="stable")
    is_again = (runs[["source", "value"]].diff() == 0).all(axis=1) & runs.time_s.diff().between(1, RESTART_WITHIN_S)
    # The two parts of a dual bolus, and its copies in other files, begin together.
    given_s = np.unique(boluses.time_s)
    given_s = given_s[np.diff(given_s, prepend=-np.inf) > 10]
    until_s, since_s = runs.time_s + BOLUS_WITHIN_S, runs.time_s.shift() - MINUTE_S / 2
    is_again &= np.searchsorted(given_s, until_s, "right") - np.searchsorted(given_s, since_s) == 1
    reason = "the same carbs were entered in the bolus calculator again, for one bolus"
    return merge_log.drop(carbs, carbs.index.isin(runs.index[is_again]), reason)
