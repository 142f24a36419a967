"""Scoring and recalibrating the risk of a low tonight, from counts that add up over patients."""

import numpy as np

from glucofed.config.settings import Settings
from glucofed.features.night import NIGHT_S, has_a_day, low_follows
from glucofed.features.windows import Windows
from glucofed.models.night import night_log_odds, probability, recalibrated
from glucofed.records.channels import LOW_MG_DL
from glucofed.records.timeline import MAX_GAP_MIN
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Arrays, Floats, Shapes

# Each night is judged once, at its first reading from this time on.
BEDTIME_S = 23 * HOUR_S
LOG_ODDS = np.linspace(-8, 4, 121)
# For each bin of the stated log-odds: the nights, the sum of their risks, and those that had a low.
NIGHT_SHAPES: Shapes = {"night_bins": (3, len(LOG_ODDS))}
# How far cohorts differ in their log-odds at a usual risk, and in their slope. Few nights then change little.
USUAL_LOG_ODDS, SHIFT_SD, SLOPE_SD = -2.0, 0.7, 0.2
SLOPE_RANGE = (0.25, 4.0)


class NightScore(Settings):
    """Pooled over the nights of all patients."""

    nights: int
    lows: int
    # The mean risk, and the share of the nights on which a low followed.
    stated_percent: float
    observed_percent: float
    # None unless some nights had a low, and some had none.
    auc: float | None


def scored_nights(windows: Windows) -> Windows:
    """One window for each night that is recorded to its end, and does not begin low."""
    night, late_s = np.divmod(windows.timeline.local_s(windows.origin_s) - BEDTIME_S, DAY_S)
    rows = np.flatnonzero(late_s < MAX_GAP_MIN * MINUTE_S)
    first = Windows(windows.timeline, windows.origin_s[rows[np.diff(night[rows], prepend=-np.inf) != 0]])
    return first.select(first.is_recorded_for(NIGHT_S) & has_a_day(first) & (first.now_mg_dl >= LOW_MG_DL))


def night_totals(windows: Windows, calibration: Floats | None, weights: Arrays | None = None) -> Arrays:
    """One patient's counts. `weights` stand in for those of the shipped network."""
    nights = scored_nights(windows)
    log_odds = recalibrated(night_log_odds(nights, weights), calibration) if len(nights) else np.zeros(0)
    place = np.searchsorted((LOG_ODDS[:-1] + LOG_ODDS[1:]) / 2, log_odds)
    counted = (None, probability(log_odds), low_follows(nights))
    return {"night_bins": np.array([np.bincount(place, amounts, len(LOG_ODDS)) for amounts in counted], float)}


def night_score(totals: Arrays) -> NightScore | None:
    """None without a night. Version 0.2.0 or before has counted none."""
    nights, stated, lows = totals.get("night_bins", np.zeros((3, 1)))
    count, low_count, calm = round(nights.sum()), round(lows.sum()), nights - lows
    if not count:
        return None
    pairs = low_count * (count - low_count)
    return NightScore(
        nights=count,
        lows=low_count,
        stated_percent=100 * stated.sum() / count,
        observed_percent=100 * low_count / count,
        auc=lows @ (calm.cumsum() - calm / 2) / pairs if pairs else None,
    )


def night_calibration(totals: Arrays) -> Floats | None:
    """The likeliest intercept and slope (Platt 1999), from the totals of the network as it ships."""
    from scipy.optimize import minimize

    nights, _, lows = totals.get("night_bins", np.zeros((3, 1))).round()
    if not nights.any():
        return None

    def loss(point: Floats) -> float:
        shift, slope = point
        log_odds = USUAL_LOG_ODDS + shift + slope * (LOG_ODDS - USUAL_LOG_ODDS)
        prior = ((shift / SHIFT_SD) ** 2 + ((slope - 1) / SLOPE_SD) ** 2) / 2
        return float(nights @ np.logaddexp(0, log_odds) - lows @ log_odds + prior) / nights.sum()

    shift, slope = minimize(loss, [0, 1], bounds=[(LOG_ODDS[0], -LOG_ODDS[0]), SLOPE_RANGE]).x
    return np.array([shift + USUAL_LOG_ODDS * (1 - slope), slope])
