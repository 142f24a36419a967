from dataclasses import replace

import numpy as np
import pytest

import glucofed
from glucofed.features import INPUT_COUNT
from glucofed.records.timeline import Series


def test_each_row_is_in_one_part_and_no_target_crosses_a_cut(timelines):
    arrays, reading_s = glucofed.patient_arrays(timelines[0]), timelines[0].glucose.time_s
    assert (arrays.inputs.dtype, arrays.inputs.shape[1], len(arrays.input_names)) == (np.float32, *[INPUT_COUNT] * 2)
    assert (np.sum([arrays.train, arrays.validation, arrays.test], axis=0) == 1).all()
    for before, share, after in ((arrays.train, 0.7, arrays.validation), (arrays.validation, 0.8, arrays.test)):
        cut_s = reading_s[int(share * len(reading_s))]
        assert arrays.origin_s[before].max() + 182.5 * 60 < cut_s <= arrays.origin_s[after].min()


def test_a_target_is_a_real_reading_or_nan(timelines):
    glucose, arrays = timelines[2].glucose, glucofed.patient_arrays(timelines[2], horizons_min=(60, 5))
    distance_s = np.abs(glucose.time_s - (arrays.origin_s[:, None] + 3600))
    expected = np.where(distance_s.min(axis=1) <= 150, glucose.value[distance_s.argmin(axis=1)], np.nan)
    np.testing.assert_array_equal(arrays.targets_mg_dl[:, 0], expected)
    # This sensor reads every 15 minutes.
    assert np.isnan(arrays.targets_mg_dl[:, 1]).all()
    np.testing.assert_array_equal(arrays.current_mg_dl, glucose.value[np.isin(glucose.time_s, arrays.origin_s)])


@pytest.mark.parametrize("number", range(4))
@pytest.mark.parametrize("row", [150, -60])
def test_later_records_change_no_input(timelines, number, row):
    timeline = timelines[number]
    before = glucofed.patient_arrays(timeline)
    now_s = before.origin_s[row]
    channels = {
        channel: Series(series.time_s, np.where(series.time_s > now_s, 0.8 * series.value + 9, series.value))
        for channel, series in timeline.channels.items()
    }
    after, is_past = glucofed.patient_arrays(replace(timeline, channels=channels)), before.origin_s <= now_s
    np.testing.assert_array_equal(after.inputs[is_past], before.inputs[is_past])
    assert (after.inputs[~is_past] != before.inputs[~is_past]).any(axis=1).all()


@pytest.mark.parametrize("horizons", [(), (7,), (30, 30), (185,), ("an hour",), [[30, 60]]])
def test_other_horizons_are_refused(timelines, horizons):
    with pytest.raises(glucofed.GlucofedError, match="multiples of 5 up to 180"):
        glucofed.patient_arrays(timelines[0], horizons_min=horizons)
