"""Generated experiments with a sensor of raw currents, each subject with a known delay. No public ones exist."""

import numpy as np
import pandas as pd

from glucofed.records.timeline import SYNTHETIC_PREFIX
from glucofed.records.traces import BLOOD, COLUMNS, GAIN, Analyte
from glucofed.utils.arrays import Floats
from glucofed.utils.seeds import derive_seed

LENGTH_MIN, MEASURED_EVERY_MIN, BLOOD_EVERY_MIN = 600, 5, 10
LONGEST_DELAY_MIN = 40
OUTLIER_SHARE = 0.03
# The usual level in mmol/L, the spread of its logarithm, and the level at which the response is half its greatest.
LEVELS = {Analyte.GLUCOSE: (12.0, 0.35, 60.0), Analyte.KETONE: (1.5, 0.55, 8.0)}
TRACE_S = {"current": 60, "preoxidation": 20, "detection": 50}

# The true delays in minutes, by analyte and subject.
Planted = dict[tuple[str, str], int]


def generate_traces(subjects: int, noise: float, seed: int) -> tuple[pd.DataFrame, Planted]:
    """`noise` is the relative error of each blood reference, each trace's level, each sample in it, and the gain."""
    frames, planted = [], {}
    for analyte in Analyte:
        rng = np.random.default_rng(derive_seed(seed, "traces", analyte.value))
        for number, delay_min in enumerate(rng.permutation(np.linspace(0, LONGEST_DELAY_MIN, subjects).round()), 1):
            subject = f"{SYNTHETIC_PREFIX}{number:02}"
            planted[analyte.value, subject] = int(delay_min)
            frames.append(_experiment(analyte, delay_min, noise, rng).assign(subject=subject, analyte=analyte.value))
    return pd.concat(frames, ignore_index=True)[list(COLUMNS)], planted


def _experiment(analyte: Analyte, delay_min: float, noise: float, rng: np.random.Generator) -> pd.DataFrame:
    usual, spread, half_response = LEVELS[analyte]
    periods_min, phases, gain = rng.uniform([100, 160, 300], [160, 300, 500]), rng.random(3), rng.lognormal(0, 0.3)

    def blood(minute: Floats) -> Floats:
        return usual * np.exp(
            spread * np.sqrt(2 / 3) * np.sin(2 * np.pi * (minute[:, None] / periods_min + phases)).sum(axis=1)
        )

    def noisy(values: Floats) -> Floats:
        return (values * rng.lognormal(0, noise, values.shape)).round(4)

    minutes, blood_minutes = (np.arange(0.0, LENGTH_MIN, each) for each in (MEASURED_EVERY_MIN, BLOOD_EVERY_MIN))
    seen = blood(minutes - delay_min)
    faults = np.where(rng.random(len(minutes)) < OUTLIER_SHARE, rng.choice([0.5, 1.8], len(minutes)), 1)
    response = noisy(seen / (seen + half_response)) * faults
    # A ketone sensor's recognition element wears away, which the ratio of its two currents cancels.
    element = np.exp(-minutes / 3000)
    levels = (
        {"current": response}
        if analyte is Analyte.GLUCOSE
        else {"preoxidation": element, "detection": element * response}
    )
    frames = [
        pd.DataFrame({"signal": BLOOD, "minute": blood_minutes, "value": noisy(blood(blood_minutes))}),
        pd.DataFrame({"signal": GAIN, "value": noisy(np.array([gain]))}),
    ]
    for signal, level in levels.items():
        seconds = np.arange(1.0, TRACE_S[signal] + 1)
        values = noisy(10 * gain * level[:, None] * (1 + 3 / np.sqrt(seconds))).ravel()
        frames.append(
            pd.DataFrame(
                {
                    "signal": signal,
                    "minute": minutes.repeat(len(seconds)),
                    "second": np.tile(seconds, len(minutes)),
                    "value": values,
                }
            )
        )
    return pd.concat(frames)
