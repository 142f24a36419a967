"""The daily refresh: a patient's head and calibration, refitted at each local midnight to the days before it."""

from dataclasses import replace

import numpy as np

from glucofed.features.split import TrainingData
from glucofed.features.windows import PATH_S, SCORED_COLUMNS, Windows, all_windows
from glucofed.models.base import Forecaster
from glucofed.models.networks.head_forecaster import HeadForecaster
from glucofed.models.prediction import Prediction, predict
from glucofed.personalization.adapt import adapt
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S
from glucofed.utils.arrays import Ints

# Older days add little to a head, and habits change.
LEARNS_FROM_S = 42 * DAY_S
MIN_DAYS = 1.5
# The latest windows check a trial head that has not seen them, and their errors calibrate the intervals.
VALIDATION_SHARE = 0.25
MIN_VALIDATION_TARGETS = 12


def day_start_s(timeline: Timeline, time_s: Ints) -> Ints:
    """The patient's last midnight before each time."""
    local_s = timeline.local_s(time_s)
    by_same_clock_s = time_s - local_s % DAY_S
    # The clock may have changed since then.
    return np.minimum(by_same_clock_s + local_s // DAY_S * DAY_S - timeline.local_s(by_same_clock_s), time_s)


def refreshed(model: Forecaster, timeline: Timeline, midnight_s: int) -> Forecaster:
    """The model to use from a midnight on. With too little data before it, that is the given model itself."""
    past = timeline.until(midnight_s)
    return _refitted(model, all_windows(past), midnight_s) if len(past.glucose) else model


def predict_refreshed(model: Forecaster, windows: Windows) -> Prediction:
    """Each window is forecast by the model that the refresh would have made at the midnight before it."""
    midnights_s, every = day_start_s(windows.timeline, windows.origin_s), all_windows(windows.timeline)
    every = every.select(every.origin_s >= midnights_s.min() - LEARNS_FROM_S)
    if isinstance(model, HeadForecaster):
        # This caches the features, which every day's selection of windows then shares.
        model.predict(every)
    starts = np.flatnonzero(np.diff(midnights_s, prepend=midnights_s[0] - 1))
    days = [
        predict(_refitted(model, every, int(midnights_s[start])), windows.select(slice(start, end)))
        for start, end in zip(starts, [*starts[1:], len(windows)], strict=True)
    ]
    figures = ("glucose_mg_dl", "lower_mg_dl", "upper_mg_dl", "low_risk", "high_risk")
    return Prediction(model, windows, *(np.concatenate([getattr(day, name) for day in days]) for name in figures))


def _refitted(model: Forecaster, windows: Windows, midnight_s: int) -> Forecaster:
    past = windows.select((windows.origin_s >= midnight_s - LEARNS_FROM_S) & (windows.origin_s + PATH_S < midnight_s))
    if past.days < MIN_DAYS:
        return model
    validation = past.select(slice(-round(VALIDATION_SHARE * len(past)), None))
    if np.isfinite(validation.actual_mg_dl[:, SCORED_COLUMNS]).sum(axis=0).min() < MIN_VALIDATION_TARGETS:
        return model
    trial = adapt(
        model,
        TrainingData(past.select(past.origin_s + PATH_S < validation.origin_s[0]), validation),
        seed=0,
        head_only=True,
    )
    if trial.fell_back or not isinstance(model, HeadForecaster):
        return trial.model
    return replace(trial.model, parameters=model.with_personal_head(past).parameters)
