"""Low-glucose alerts scored by event, beside those of a linear trend.

Each patient's alerts are counted at many thresholds. The counts add up, and their totals give each method's curve.
The trend is then scored at the point of its curve that has as many false alerts as the model.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from glucofed.config.settings import Settings
from glucofed.evaluation.events import events
from glucofed.features.recent import trend_mg_dl_per_min
from glucofed.features.windows import Windows
from glucofed.models.prediction import RISK_WITHIN_MIN, Prediction
from glucofed.records.channels import LOW_MG_DL
from glucofed.records.timeline import Series
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Arrays, Floats, Ints, Mask, Shapes

# An alert is true if a low begins within this time, during which no other is raised.
ALERT_HOLDS_S = 60 * MINUTE_S
ALERT_RISK = 0.3
# Thresholds, from fewest alerts to most. The model alerts at or above a risk, and the trend below a glucose level.
RISK_THRESHOLDS = np.arange(60, 0, -1) * 0.015
TREND_THRESHOLDS_MG_DL = np.arange(60) * 2.0 - 10
ALERT_THRESHOLD_INDEX = int(np.abs(RISK_THRESHOLDS - ALERT_RISK).argmin())


class _Counts(NamedTuple):
    found: float
    false: float
    warning_min: float


ALERT_SHAPES: Shapes = {
    "alert_counts": (2, len(RISK_THRESHOLDS), len(_Counts._fields)),
    "low_events": (),
    "alert_days": (),
}


class AlertScore(Settings):
    """A figure is None if its denominator is zero."""

    recall_percent: float | None
    precision_percent: float | None
    false_per_day: float
    warning_min: float | None


class Alerts(Settings):
    """Pooled over patients. `model` alerts at `risk`, and `trend` at the threshold that gives as many false alerts."""

    low_events: int
    days: float
    risk: float
    model: AlertScore
    trend: AlertScore
    # At each threshold, the false alerts per day and the lows found.
    curves: dict[str, list[tuple[float, int]]]


def low_events(glucose: Series) -> tuple[Ints, Ints]:
    return events(glucose.time_s, glucose.value < LOW_MG_DL)


def alert_totals(prediction: Prediction) -> Arrays:
    """One patient's counts. Alerts are scored only at 70 mg/dL or more, outside a low, with the next hour recorded."""
    windows, origin_s = prediction.windows, prediction.windows.origin_s
    onsets_s, recoveries_s = low_events(windows.timeline.glucose)
    begun = np.searchsorted(onsets_s, origin_s, side="right")
    outside = begun == np.searchsorted(recoveries_s, origin_s, side="right")
    lead_s = np.append(onsets_s, np.inf)[begun] - origin_s
    is_open = outside & (windows.now_mg_dl >= LOW_MG_DL) & windows.is_recorded_for(ALERT_HOLDS_S)

    def counts(fires: Mask) -> _Counts:
        raised = _first_of_each_hold(origin_s, np.flatnonzero(fires & is_open))
        true_lead_s = lead_s[raised][lead_s[raised] <= ALERT_HOLDS_S]
        return _Counts(len(true_lead_s), len(raised) - len(true_lead_s), true_lead_s.sum() / MINUTE_S)

    risk, projected = prediction.low_risk[:, 0], _projected_mg_dl(windows)
    ladders = [
        [counts(risk >= threshold) for threshold in RISK_THRESHOLDS],
        [counts(projected < threshold) for threshold in TREND_THRESHOLDS_MG_DL],
    ]
    return {
        "alert_counts": np.array(ladders, float),
        "low_events": np.array(float(len(np.unique(begun[is_open & (lead_s <= ALERT_HOLDS_S)])))),
        "alert_days": np.array(windows.days),
    }


def alert_scores(totals: Arrays) -> Alerts:
    lows, days = round(float(totals["low_events"])), float(totals["alert_days"])
    model, trend = totals["alert_counts"].round(3)
    own = _Counts(*model[ALERT_THRESHOLD_INDEX])

    def per_day(count: float) -> float:
        return count / days if days else 0.0

    def score(counts: _Counts) -> AlertScore:
        raised = counts.found + counts.false
        return AlertScore(
            recall_percent=100 * counts.found / lows if lows else None,
            precision_percent=100 * counts.found / raised if raised else None,
            false_per_day=per_day(counts.false),
            warning_min=counts.warning_min / counts.found if counts.found else None,
        )

    ladders = {"model": model, "trend": trend}
    curves = {name: [(per_day(false), round(found)) for found, false, _ in rungs] for name, rungs in ladders.items()}
    matched = _at_false_alerts(trend, own.false)
    return Alerts(low_events=lows, days=days, risk=ALERT_RISK, model=score(own), trend=score(matched), curves=curves)


def _at_false_alerts(rungs: Floats, false: float) -> _Counts:
    """Interpolate the counts between two thresholds, at the given number of false alerts."""
    rungs = np.vstack([np.zeros(len(_Counts._fields)), rungs])
    last = np.flatnonzero(rungs[:, 1] <= false)[-1]
    if last == len(rungs) - 1:
        return _Counts(*rungs[last])
    step = rungs[last + 1] - rungs[last]
    return _Counts(*(rungs[last] + step * (false - rungs[last, 1]) / step[1]))


def _first_of_each_hold(origin_s: Ints, firing: Ints) -> Ints:
    times_s, raised, place = origin_s[firing].tolist(), [], 0
    while place < len(times_s):
        raised.append(place)
        place = bisect_left(times_s, times_s[place] + ALERT_HOLDS_S)
    return firing[raised]


def _projected_mg_dl(windows: Windows) -> Floats:
    return windows.now_mg_dl + trend_mg_dl_per_min(windows.timeline, windows.origin_s) * RISK_WITHIN_MIN[0]
