"""From a sensor's raw currents to features that follow the analyte, as in Biswas 2024, chapter 4."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from glucofed.clinical.lag import DELAYS_MIN, MAX_GAP_MIN, Loss, Pairs
from glucofed.errors import GlucofedError
from glucofed.records.traces import BLOOD, CURRENTS, GAIN, Analyte
from glucofed.utils.arrays import Floats, Mask

SMOOTHING_S = 2.0
GLUCOSE_SAMPLED_S = (10, 40)
NEIGHBOURS = 6
BAND_SDS = 1.96
MIN_MEASUREMENTS, MIN_OCCASIONS = 10, 4


@dataclass(frozen=True)
class Experiment:
    """One subject and one analyte. The first feature is the one that rises with the analyte. Blood is in mmol/L."""

    minute: Floats
    features: Floats
    rejected: int
    blood_minute: Floats
    blood: Floats

    def aligned(self) -> tuple[Floats, Floats]:
        """The features, each paired with the blood level that it measured.

        Paired at equal times, a model would learn the training subjects' delay as calibration, and hide as much of a
        new subject's. So each is first shifted by the delay at which its main feature best follows its blood.
        """
        shifted_min = self.minute - self.pairs(self.features[:, 0], _unexplained).delay_min()
        inside = (shifted_min >= self.blood_minute[0]) & (shifted_min <= self.blood_minute[-1])
        return self.features[inside], np.interp(shifted_min[inside], self.blood_minute, self.blood)

    def pairs(self, values: Floats, loss: Loss) -> Pairs:
        return Pairs.of(self.blood_minute, self.blood, self.minute, values, loss)


def experiment(rows: pd.DataFrame, analyte: Analyte) -> Experiment:
    """Build an experiment from one subject's rows. Raises GlucofedError if they lack something."""
    by_signal = {signal: rows[rows.signal == signal] for signal in (BLOOD, GAIN, *CURRENTS[analyte])}
    for signal in (BLOOD, *CURRENTS[analyte]):
        if by_signal[signal].empty:
            raise GlucofedError(f"there are no rows with the signal '{signal}'.")
    gain = by_signal[GAIN].value.mean() if len(by_signal[GAIN]) else 1.0
    if analyte is Analyte.GLUCOSE:
        columns = [sum(_sampled(by_signal["current"], second) for second in GLUCOSE_SAMPLED_S) / gain]
    else:
        before, after = (_sampled(by_signal[signal], None) / gain for signal in CURRENTS[analyte])
        columns = [after / before, before, after]
    table = pd.DataFrame(dict(enumerate(columns))).sort_index()
    table = table[np.isfinite(table.to_numpy()).all(axis=1)]
    if len(table) < MIN_MEASUREMENTS:
        raise GlucofedError(f"it has {len(table)} complete measurements, and {MIN_MEASUREMENTS} are needed.")
    minute, features, blood = (
        table.index.to_numpy(float),
        table.to_numpy(),
        by_signal[BLOOD].groupby("minute").value.mean(),
    )
    kept = within_band(minute, features[:, 0])
    found = Experiment(minute[kept], features[kept], int((~kept).sum()), blood.index.to_numpy(float), blood.to_numpy())
    if (count := len(found.pairs(found.features[:, 0], _unexplained).occasions)) < MIN_OCCASIONS:
        raise GlucofedError(
            f"it needs {MIN_OCCASIONS} blood references half an hour apart, each followed by {DELAYS_MIN[-1]} "
            f"minutes of measurements at most {MAX_GAP_MIN} minutes apart, and there are {count}."
        )
    return found


def within_band(minute: Floats, values: Floats) -> Mask:
    """Within the 95% band of a straight line through each measurement's neighbours.

    The thesis draws one line through the whole experiment, which would reject every real peak.
    """
    residuals = np.zeros(len(values))
    for row in range(len(values)):
        start = np.clip(row - NEIGHBOURS // 2, 0, len(values) - NEIGHBOURS - 1)
        near = np.setdiff1d(np.arange(start, start + NEIGHBOURS + 1), row)
        residuals[row] = (
            values[row] - stats.theilslopes(values[near], minute[near] - minute[row], method="joint").intercept
        )
    # The floors keep a nearly noiseless sensor from losing every bend of the curve.
    sd = max(stats.median_abs_deviation(residuals, scale="normal"), residuals.std() / 2, np.abs(values).mean() / 100)
    return np.abs(residuals) <= BAND_SDS * sd


def _sampled(traces: pd.DataFrame, second: float | None) -> "pd.Series[float]":
    """For each trace, the moving average at the given second, or at its end if that is None."""
    centre = traces.groupby("minute").second.transform("max") - SMOOTHING_S / 2 if second is None else second
    return traces[(traces.second - centre).abs() <= SMOOTHING_S / 2].groupby("minute").value.mean()


def _unexplained(blood: Floats, feature: Floats) -> Floats:
    """The negative rank correlation. Ranks are used because the sensor's response need not be linear."""
    return -np.nan_to_num(
        [stats.spearmanr(blood, each).statistic if np.ptp(each) * np.ptp(blood) else 0 for each in feature.T]
    )
