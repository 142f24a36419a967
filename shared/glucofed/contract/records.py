"""Synthetic records on which a model is checked. They need only vary, and are no likeness of a patient."""

from dataclasses import replace

import numpy as np

from glucofed.records.channels import PLAUSIBLE_RANGE, Channel
from glucofed.records.timeline import SYNTHETIC_PREFIX, Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S

DAYS, START_S, STEP_S = 4, 1_700_006_400, 5 * MINUTE_S


def generated_timeline() -> Timeline:
    """Glucose rises after meals and falls after boluses. Every other channel has random records."""
    rng, time_s = np.random.default_rng(0), START_S + np.arange(0, DAYS * DAY_S, STEP_S)
    channels = {channel: _random_records(channel, START_S, 6 * DAYS, 8 * HOUR_S, rng) for channel in Channel}
    meals_s = channels[Channel.CARBS].time_s
    carbs_g = rng.uniform(20, 80, len(meals_s))
    hours = np.maximum(time_s[:, None] - meals_s, 0) / HOUR_S
    glucose = 110 + (4 * carbs_g * hours * np.exp(-hours)).sum(axis=1) + rng.normal(0, 2, len(time_s))
    channels |= {
        Channel.GLUCOSE: Series(time_s, glucose.round()),
        Channel.CARBS: Series(meals_s, carbs_g),
        Channel.BOLUS: Series(meals_s, carbs_g / 12),
    }
    return Timeline(f"{SYNTHETIC_PREFIX}check", channels)


def with_another_future(timeline: Timeline, time_s: int, seed: int) -> Timeline:
    """Every channel gets new records after a time: other values, at other times, and more or fewer of them."""
    rng, past, channels = np.random.default_rng(seed), timeline.until(time_s), {}
    for channel in Channel:
        later = _random_records(channel, time_s, int(rng.integers(1, 600)), 15 * MINUTE_S, rng)
        channels[channel] = Series(
            np.append(past[channel].time_s, later.time_s), np.append(past[channel].value, later.value)
        )
    return replace(timeline, channels=channels)


def glucose_alone(timeline: Timeline) -> Timeline:
    """As from a 15-minute sensor, with no other log."""
    every_third = np.arange(len(timeline.glucose)) % 3 == 0
    return replace(timeline, channels={Channel.GLUCOSE: timeline.glucose.select(every_third)})


def _random_records(channel: Channel, after_s: int, count: int, longest_gap_s: int, rng: np.random.Generator) -> Series:
    """The first comes one second after the time, so that even the shortest look ahead shows."""
    lowest, highest = PLAUSIBLE_RANGE[channel]
    gaps_s = np.append(1, rng.integers(1, longest_gap_s, count))
    share = 0.5 if channel == Channel.GLUCOSE else 0.05
    return Series(after_s + np.cumsum(gaps_s), rng.uniform(lowest, lowest + share * (highest - lowest), count + 1))
