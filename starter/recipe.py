"""How the starter models are trained. Their cohorts are public, so their windows are pooled in one place."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from glucofed.config.compose import compose_settings
from glucofed.features.inputs import inputs
from glucofed.features.split import TrainingData, split_in_time
from glucofed.features.windows import PATH_S, Windows, all_windows
from glucofed.models.base import Forecaster, LinearHead, StatisticsForecaster
from glucofed.models.calibration import calibrated, error_histogram
from glucofed.models.private_head import whitening_of
from glucofed.models.spec import ModelSpec
from glucofed.models.starters import input_moments
from glucofed.privacy.sums import Sum, add_up
from glucofed.records.channels import Channel
from glucofed.records.spacing import interval_s
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Arrays
from glucofed_simulations.studies.core.views import PooledWindows

SEED = 0
# The first is the default model.
MODELS = ("mlp", "lstm", "seq2seq", "arx")
# What differs from a network's own settings, in training only.
POOLED_TRAINING = {"alone_steps": 8000, "batch_size": 256, "learning_rate": 0.003}
# Each patient gives windows in proportion to the root of their number, so that long records do not outvote the rest.
WINDOWS_PER_ROOT = 30
# Each record is used in several variations: its clock is moved, so that one cohort's meal times are not learnt.
CLOCK_SHIFTS_H = (0, 0, -0.5, 0.5, -1, 1, -1.5, 1.5)
# These variations get a 15-minute sensor, and these lose their basal rates and steps.
THINNED, WITHOUT_DEVICES = (1, 4), (2, 5)
# Where the clock is moved, glucose is also scaled by a factor whose logarithm is at most this.
MAX_LOG_SCALE = 0.25
WHITENING_WINDOWS = 300
SENSOR_RANGE_MG_DL = (40, 400)


def varied(timelines: Sequence[Timeline]) -> list[Windows]:
    """The windows to learn from, which lie in the first 70% of each record."""
    rng = np.random.default_rng(SEED)
    return [
        windows for timeline in timelines for windows in _variations(split_in_time(timeline).training_data.train, rng)
    ]


def train_starter(name: str, train: Sequence[Windows], timelines: Sequence[Timeline]) -> Forecaster:
    """The intervals come from the validation parts of the timelines."""
    spec = ModelSpec.from_entry(compose_settings("run", [f"model={name}"])["model"])
    blank = spec.changed(**POOLED_TRAINING).untrained(SEED)
    # Neither way of fitting reads validation data.
    if isinstance(blank, StatisticsForecaster):
        parts = (Windows(windows.timeline, windows.origin_s) for windows in train)
        trained: Forecaster = blank.solve(
            add_up(Sum(blank.statistics(TrainingData(part, part), ()), patients=1) for part in parts).arrays
        )
    else:
        pooled = PooledWindows.of(train)
        trained = blank.fit(TrainingData(pooled, pooled), SEED)
    model = spec.untrained(SEED).with_parameters(trained.parameters)
    validations = (split_in_time(timeline).training_data.validation for timeline in timelines)
    return calibrated(model, np.sum([error_histogram(model, part) / len(part) for part in validations], axis=0))


def whitening_for(model: Forecaster, timelines: Sequence[Timeline]) -> Arrays:
    assert isinstance(model, LinearHead)
    samples = (split_in_time(timeline).training_data.train.thinned(WHITENING_WINDOWS) for timeline in timelines)
    return {"whitening": whitening_of(model, np.concatenate([sample.feature(inputs) for sample in samples]))}


def moments_of(train: Sequence[Windows]) -> Arrays:
    """Each variation of a record counts alike."""
    rows = [windows.feature(inputs) for windows in train]
    mean = np.mean([part.mean(axis=0) for part in rows], axis=0, dtype=float)
    return input_moments(mean, np.mean([part.T @ part / len(part) for part in rows], axis=0, dtype=float))


def _variations(train: Windows, rng: np.random.Generator) -> Iterator[Windows]:
    end_s = int(train.origin_s[-1])
    for number, shift_h in enumerate(CLOCK_SHIFTS_H):
        timeline = _with_clock_shifted(train.timeline.until(end_s + PATH_S), round(shift_h * HOUR_S))
        glucose = timeline.glucose
        if shift_h:
            scale = np.exp(rng.uniform(-MAX_LOG_SCALE, MAX_LOG_SCALE))
            glucose = Series(glucose.time_s, (scale * glucose.value).clip(*SENSOR_RANGE_MG_DL))
        if number in THINNED and interval_s(glucose.time_s) < 6 * MINUTE_S:
            glucose = glucose.select(np.arange(len(glucose)) % 3 == 0)
        channels = {**timeline.channels, Channel.GLUCOSE: glucose}
        if number in WITHOUT_DEVICES:
            channels = {name: each for name, each in channels.items() if name not in (Channel.BASAL, Channel.STEPS)}
        usable_s = all_windows(timeline := replace(timeline, channels=channels)).origin_s
        drawn_s = rng.choice(usable_s[usable_s <= end_s], round(WINDOWS_PER_ROOT * len(train) ** 0.5))
        yield Windows(timeline, np.sort(drawn_s))


def _with_clock_shifted(timeline: Timeline, shift_s: int) -> Timeline:
    clock = timeline.utc_offset_s or Series(timeline.glucose.time_s[:1], np.zeros(1))
    return replace(timeline, utc_offset_s=Series(clock.time_s, clock.value + shift_s))
