"""Arrays that are held in a file."""

import errno
import os

import numpy as np
import pytest

from glucofed import forecast
from glucofed_client.storage import scratch as module
from glucofed_client.storage.scratch import Scratch
from tests.support.models import untrained

ARRAYS = {
    "flags": np.array([True, False, True]),
    "scalar": np.array(2.5, np.float32),
    "empty": np.zeros((0, 3)),
    "turned": np.arange(6000).reshape(20, -1).T,
}


def address(array):
    return array.__array_interface__["data"][0]


def test_arrays_stay_as_they_were_over_several_files_that_have_no_name(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "FILE_BYTES", 2**17)
    scratch = Scratch(tmp_path)
    given = [ARRAYS | {"own": np.full(4**number, number)} for number in range(9)]
    moved = list(map(scratch.moved, given))
    scratch.release_memory()
    for before, after in zip(given, moved, strict=True):
        assert list(before) == list(after) and not np.shares_memory(before["own"], after["own"])
        for name, array in before.items():
            np.testing.assert_array_equal(after[name], array, strict=True)
    assert scratch.moved(moved[0] | {"new": np.ones(2)})["own"] is moved[0]["own"]
    assert not list(tmp_path.iterdir())


def test_space_is_wiped_and_used_again_only_once_no_view_is_left(tmp_path):
    scratch = Scratch(tmp_path)
    view = scratch.moved({"a": np.full(1000, 7.0)})["a"][:10]
    other = scratch.moved({"a": np.ones(1000)})["a"]
    first = address(view)
    assert address(other) != first and (view == 7).all()
    del view
    assert not any(scratch._maps[0][:8000])
    assert address(scratch.moved({"a": np.ones(900)})["a"]) == first


def test_with_a_full_disk_arrays_stay_in_memory(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "pwrite", full)
    assert Scratch(tmp_path).moved(ARRAYS) is ARRAYS


@pytest.mark.parametrize("name", ["mlp", "gru", "ensemble", "persistence"])
def test_a_moved_model_forecasts_the_same(name, timelines, tmp_path):
    moved = Scratch(tmp_path).moved_model(model := untrained(name))
    assert forecast(moved, timelines[0]).path.equals(forecast(model, timelines[0]).path)
