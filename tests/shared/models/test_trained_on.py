"""The file that says whom a global model has learnt from."""

import shutil

import numpy as np
import pytest

from glucofed import GlucofedError
from glucofed.models.trained_on import FILE_NAME, FORMAT, TrainedOn, starter_trained_on
from glucofed.utils.arrays import to_safetensors


def with_header(text, **arrays):
    return to_safetensors({"header": np.frombuffer(text.encode(), np.uint8), **arrays})


@pytest.mark.parametrize("is_complete", [True, False])
def test_it_reads_back_as_it_was_written(timelines, tmp_path, is_complete):
    TrainedOn(is_complete=is_complete).plus(timelines[:1], ["north"]).plus(timelines[1:2], ["süd"]).write(tmp_path)
    read = TrainedOn.read(tmp_path)
    assert (read.sites, read.is_complete) == ({"north", "süd"}, is_complete)
    assert [read.includes(timeline) for timeline in timelines] == [True, True, False, False]
    assert read.includes(timelines[0].last_days(2))
    assert b"synthetic" not in (tmp_path / FILE_NAME).read_bytes()


def test_a_run_knows_its_patients_and_a_model_that_was_copied_out_of_it_does_not(run_folder, timelines, tmp_path):
    for folder in (run_folder, run_folder / "model"):
        known = TrainedOn.of_model(folder)
        assert known.is_complete and not known.sites and all(map(known.includes, timelines))
    for name in ("model", "other"):
        known = TrainedOn.of_model(shutil.copytree(run_folder / "model", tmp_path / name))
        assert not known.is_complete and not known.includes(timelines[0])


def test_the_starter_knows_its_patients_and_none_of_them_is_generated(timelines):
    known = starter_trained_on()
    assert known.is_complete and len(known.fingerprints) and not any(map(known.includes, timelines))


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[:-9],
        lambda whole: to_safetensors({"weights": np.zeros(3)}),
        lambda whole: with_header("{"),
        lambda whole: with_header("[]"),
        lambda whole: with_header('{"format": 1, "sites": [], "is_complete": true}'),
    ],
    ids=["empty", "cut short", "another file", "no JSON", "no object", "no fingerprints"],
)
def test_a_damaged_file_is_named(timelines, tmp_path, damage):
    TrainedOn().plus(timelines).write(tmp_path)
    (file := tmp_path / FILE_NAME).write_bytes(damage(file.read_bytes()))
    with pytest.raises(GlucofedError, match=f"{FILE_NAME} is damaged"):
        TrainedOn.read(tmp_path)


def test_a_newer_format_asks_for_a_later_glucofed(tmp_path):
    (tmp_path / FILE_NAME).write_bytes(with_header(f'{{"format": {FORMAT + 1}}}'))
    with pytest.raises(GlucofedError, match=f"format {FORMAT + 1}, which needs a later glucofed"):
        TrainedOn.read(tmp_path)
