"""A patient's windows as plain arrays, for models that are fitted outside glucofed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.features.inputs import INPUT_NAMES, inputs
from glucofed.features.split import split_in_time
from glucofed.features.windows import HORIZONS_MIN, STEP_MIN, Windows
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class PatientArrays:
    input_names: tuple[str, ...]
    horizons_min: Ints
    origin_s: Ints
    inputs: Floats
    current_mg_dl: Floats
    targets_mg_dl: Floats
    train: Mask
    validation: Mask
    test: Mask


def patient_arrays(timeline: Timeline, *, horizons_min: Sequence[int] | None = None) -> PatientArrays:
    """A patient's inputs, targets and split, with a row for each origin in order of time.

    An origin whose next 180 minutes would cross a cut of the split is left out.

    Args:
        timeline: The patient's records, from `read_patient` or `read_cohort`.
        horizons_min: The horizons of the targets. By default, every 5 minutes up to 180.

    Returns:
        `.inputs` is float32, with a column for each of `.input_names`. `.targets_mg_dl` has a column for each of
        `.horizons_min`, and NaN where there is no real reading. `.origin_s` (seconds since 1970) and `.current_mg_dl`
        are the time and value of each origin. The masks `.train`, `.validation` and `.test` pick the parts' rows.
    """
    horizons, split = checked_horizons(horizons_min), split_in_time(timeline)
    parts = (split.training_data.train, split.training_data.validation, split.test)
    windows = Windows(timeline, np.concatenate([part.origin_s for part in parts]))
    masks = (np.isin(windows.origin_s, part.origin_s) for part in parts)
    rows, targets = windows.feature(inputs), windows.actual_at(horizons)
    return PatientArrays(INPUT_NAMES, horizons, windows.origin_s, rows, windows.now_mg_dl, targets, *masks)


def checked_horizons(horizons_min: Sequence[int] | None) -> Ints:
    horizons = np.atleast_1d(HORIZONS_MIN if horizons_min is None else horizons_min)
    if not 0 < len(np.intersect1d(horizons, HORIZONS_MIN)) == horizons.size == len(horizons):
        raise GlucofedError(
            f"horizons_min must be different multiples of {STEP_MIN} up to {HORIZONS_MIN[-1]}, not {horizons_min}."
        )
    return horizons.astype(np.int64)
