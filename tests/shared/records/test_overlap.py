"""One person counts once, however many records hold their readings."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from glucofed import write_plain_table
from glucofed.records.channels import Channel
from glucofed.records.overlap import copies
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S
from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_client.training.snapshot import site_cohort
from glucofed_simulations.synthetic import START_S, generate_cohort
from tests.support.commands import glucofed_cli
from tests.support.records import readings


def part_of(timeline, rows):
    """Under another name, a year later, and with no other channel."""
    glucose = timeline.glucose
    return Timeline("copy", {Channel.GLUCOSE: Series(glucose.time_s[rows] + 365 * DAY_S, glucose.value[rows])})


@pytest.fixture(scope="module")
def with_a_copy(cohort_folder, timelines, tmp_path_factory):
    folder = shutil.copytree(cohort_folder, tmp_path_factory.mktemp("overlap") / "data")
    write_plain_table([part_of(timelines[1], slice(333, 1700))], folder / "copy.csv")
    return folder


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("rows", [slice(0, 300), slice(777, 1077), slice(1, None)])
def test_a_copy_of_a_part_is_found_and_the_longer_record_kept(timelines, rows, order):
    cohort = [part_of(timelines[1], rows), *timelines][::order]
    found = copies({timeline.patient: timeline for timeline in cohort})
    assert list(found) == ["copy"]
    assert "shares long stretches of readings with the record of synthetic-02" in found["copy"]


def test_two_records_that_only_overlap_are_one_person(timelines):
    found = copies({"early": part_of(timelines[0], slice(1000)), "late": part_of(timelines[0], slice(600, None))})
    assert list(found) == ["early"] and "the record of late" in found["early"] and "100%" not in found["early"]


def test_of_identical_records_one_is_kept(timelines):
    found = copies(dict.fromkeys("abc", timelines[0]))
    assert list(found) == ["b", "c"] and all("the record of a," in reason for reason in found.values())


def test_different_people_are_not_taken_for_one():
    assert not copies({timeline.patient: timeline for timeline in generate_cohort(patients=60, days=7, seed=1)})


def test_flat_traces_and_the_limits_of_a_sensor_are_no_evidence():
    minutes = 5 * np.arange(3000)
    traces = [np.full(3000, 400), np.full(3000, 40), np.random.default_rng(0).integers(100, 103, 3000)]
    assert not copies({f"{n}{twin}": readings(minutes, each) for n, each in enumerate(traces) for twin in "ab"})


def test_an_empty_cohort_and_records_of_a_few_readings_have_no_copies():
    assert not copies({}) and not copies({"a": readings([0, 5]), "b": readings([0, 5]), "c": Timeline("c", {})})


def test_a_run_names_the_copy_under_left_out(simulate, with_a_copy):
    metrics, out = simulate("model=arx", data=with_a_copy)
    assert metrics.patients == 4 and list(metrics.left_out) == ["copy"] and "synthetic-02" in metrics.left_out["copy"]
    assert "taken to be one person" in (out / "report.html").read_text()


def test_a_site_leaves_out_a_second_record_of_its_own_patient(with_a_copy, tmp_path):
    membership = Membership(site="s", coordinator={"host": "localhost", "port": 1}, data=with_a_copy)
    cohort = site_cohort(SiteFolder(tmp_path), membership)
    assert len(cohort.timelines) == 4 and list(cohort.left_out) == ["copy"]


def test_a_longer_record_that_is_unusable_does_not_push_out_its_copy(simulate, timelines, tmp_path):
    glucose = timelines[0].glucose
    hourly = Series(START_S + 3600 * np.arange(len(glucose)), glucose.value)
    unusable = replace(timelines[0], patient="hourly", channels={Channel.GLUCOSE: hourly})
    write_plain_table([unusable, timelines[0].last_days(5)], tmp_path / "all.csv")
    metrics, _ = simulate("model=arx", data=tmp_path / "all.csv")
    assert metrics.patients == 1 and "too little data" in metrics.left_out["hourly"]


def test_inspect_shows_both_records_and_warns_and_backtest_scores_one(with_a_copy, tmp_path):
    inspected = glucofed_cli("inspect", with_a_copy, "--cohort", "--json")
    found = json.loads(inspected.stdout)
    assert (len(found["patients"]), list(found["copies"]), found["left_out"]) == (5, ["copy"], {})
    assert "A run would leave out copy" in inspected.stderr
    scored = glucofed_cli("backtest", with_a_copy, "--cohort", "--test-only", "--out", out := tmp_path / "b.parquet")
    assert "Left out copy" in scored.stderr and "copy" not in set(pd.read_parquet(out).patient)
