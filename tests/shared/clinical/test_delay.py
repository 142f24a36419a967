"""Sensing delays: from finger sticks, and from raw currents."""

import json

import numpy as np
import pandas as pd
import pytest

from glucofed import GlucofedError, delay, write_plain_table
from glucofed.clinical.currents import experiment, within_band
from glucofed.clinical.lag import Pairs, mean_absolute_difference
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series
from glucofed.records.traces import Analyte, read_traces
from glucofed.utils.arrays import from_safetensors
from glucofed_simulations.synthetic.traces import generate_traces
from tests.support.commands import glucofed_cli
from tests.support.records import readings, with_channel
from tests.support.runs import in_this_process, study_in_process

ONE_ALGORITHM = ("study.algorithms=[gradient_boosting]", "study.trees=40")


def with_sticks(timeline, delay_min, count, noise=0.03, bias=1.0):
    rng, glucose = np.random.default_rng(0), timeline.glucose
    time_s = np.linspace(glucose.time_s[0], glucose.time_s[-20], count).astype(np.int64)
    blood = np.interp(time_s + 60 * delay_min, glucose.time_s, glucose.value) * rng.lognormal(0, noise, count) / bias
    return with_channel(timeline, Channel.FINGERSTICK, Series(time_s, blood))


@pytest.mark.parametrize(("patient", "planted_min", "bias"), [(0, 0, 1), (0, 12, 1.15), (1, 40, 0.9), (2, 25, 1)])
def test_finger_sticks_give_the_planted_delay_whatever_the_sensors_bias(timelines, patient, planted_min, bias):
    result = delay(with_sticks(timelines[patient], planted_min, 60, bias=bias))
    low, high = result["interval_min"]
    assert abs(result["delay_min"] - planted_min) <= 3 and low <= planted_min <= high and 50 < result["pairs"] <= 60
    assert result["corrected_mard_percent"] < result["mard_percent"] or not planted_min


def test_too_few_pairs_or_flat_glucose_gives_no_number(timelines):
    minutes = np.arange(0, 10_000, 5)
    flat = readings(minutes, 110 + np.random.default_rng(0).normal(0, 3, len(minutes)))
    for timeline, cause in (
        (timelines[0], "no finger sticks"),
        (with_sticks(timelines[0], 10, 5), "too few pairs"),
        (with_sticks(flat, 10, 60), "too flat"),
        (with_sticks(timelines[0], 10, 40, noise=1.0), "at no delay"),
        (with_sticks(readings(minutes, 150 + 30 * np.sin(minutes / 60)), 25, 12, noise=0.25), "fit any delay"),
    ):
        result = delay(timeline)
        assert result["delay_min"] is result["interval_min"] is None and cause in result["reason"]


def test_a_reference_has_no_say_in_the_delay_that_corrects_it():
    rng = np.random.default_rng(0)
    pairs = Pairs(60.0 * np.arange(40), rng.uniform(5, 15, 40), rng.uniform(5, 15, (40, 51)), mean_absolute_difference)
    chosen, held_out = (
        np.abs(each - pairs.blood).mean() for each in (pairs.sensor[:, pairs.delay_min()], pairs.corrected())
    )
    assert chosen < held_out
    for value in (1, 99):
        altered = Pairs(pairs.minute, np.append(value, pairs.blood[1:]), pairs.sensor, pairs.loss)
        assert altered.corrected()[0] == pairs.corrected()[0]


def test_the_command_prints_json_and_words(timelines, tmp_path):
    write_plain_table([with_sticks(timelines[0], 15, 40), timelines[1]], tmp_path / "two.csv")
    result = json.loads(glucofed_cli("delay", tmp_path / "two.csv", "--patient", "synthetic-01", "--json").stdout)
    assert abs(result["delay_min"] - 15) <= 3 and {"interval_min", "pairs"} < result.keys()
    text = glucofed_cli("delay", tmp_path / "two.csv", "--cohort").stdout
    assert "Cannot tell for synthetic-02" in text and "Synthetic data" in text
    cohort = json.loads(glucofed_cli("delay", tmp_path / "two.csv", "--cohort", "--json").stdout)
    assert [patient["patient"] for patient in cohort["patients"]] == ["synthetic-01", "synthetic-02"]


@pytest.fixture(scope="module")
def traces():
    rows, _ = generate_traces(3, 0.03, seed=0)
    return rows[rows.second.isna() | (rows.second % 10 == 0)]


@pytest.mark.slow
def test_planted_delays_are_recovered_for_both_analytes_by_every_algorithm(tmp_path):
    findings = study_in_process("delay", f"out={tmp_path}", "study.subjects=5", "study.noise=0.02")
    assert len(findings.delays) == 2 * 3 * 5 and {each.planted_min for each in findings.delays} == {0, 10, 20, 30, 40}
    assert all(abs(each.delay_min - each.planted_min) <= 3 for each in findings.delays)
    assert all(each.corrected.mard_percent < each.as_read.mard_percent / 2 for each in findings.overall)
    assert {each.corrected.mistakes is None for each in findings.overall if each.analyte == "ketone"} == {False}
    assert "Synthetic data" in (tmp_path / "report.html").read_text()
    generated = read_traces(tmp_path / "tables" / "synthetic-traces.csv")
    pd.testing.assert_frame_equal(generated, generate_traces(5, 0.02, 0)[0], check_dtype=False)


def test_no_blood_of_the_held_out_subject_reaches_their_calibration(traces, tmp_path):
    def levels(name, rows):
        def watching(orders):
            for key, result in in_this_process(orders):
                results.append(from_safetensors(result)["levels"])
                yield key, result

        results = []
        rows[rows.analyte == "ketone"].to_csv(tmp_path / f"{name}.csv", index=False)
        study_in_process(
            "delay", f"data={tmp_path / name}.csv", f"out={tmp_path / name}", *ONE_ALGORITHM, workers=watching
        )
        return results

    own_blood = (traces.subject == "synthetic-01") & (traces.signal == "blood")
    one, other = levels("one", traces), levels("other", traces.assign(value=traces.value * (1 + own_blood)))
    assert [np.array_equal(*both) for both in zip(one, other, strict=True)] == [True, False, False]


def test_the_gain_is_taken_out_and_outliers_are_rejected_but_peaks_kept(traces):
    own = traces[(traces.subject == "synthetic-01") & (traces.analyte == "glucose")]
    louder = own.assign(value=own.value * np.where(own.signal == "blood", 1, 3))
    np.testing.assert_allclose(*(experiment(each, Analyte.GLUCOSE).features for each in (own, louder)))
    minutes = np.arange(0.0, 600, 5)
    values = (10 + 4 * np.sin(minutes / 50)) * np.where(np.isin(minutes, (100, 405)), 1.6, 1)
    assert minutes[~within_band(minutes, values)].tolist() == [100, 405]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda rows: rows.drop(columns="second"), "lacks the column 'second'"),
        (lambda rows: rows[rows.subject != "synthetic-03"], "needs 3, and there are 2"),
        (lambda rows: rows[rows.signal != "detection"], "no rows with the signal 'detection'"),
        (
            lambda rows: rows[(rows.signal != "gain") | (rows.subject != "synthetic-01")],
            "Only some subjects have a gain",
        ),
        (lambda rows: rows.replace({"analyte": {"ketone": "lactate"}}), "'lactate' for analyte"),
        (
            lambda rows: rows.assign(value=rows.value.astype(object).mask(rows.index == 4, "high")),
            "row 6 has 'high' for value",
        ),
        (lambda rows: rows.rename(columns=str.upper).add_prefix("x"), "no table of traces"),
    ],
)
def test_a_table_that_cannot_be_used_names_the_cause(traces, tmp_path, damage, cause):
    damage(traces).to_csv(tmp_path / "traces.csv", index=False)
    with pytest.raises(GlucofedError, match=cause):
        study_in_process("delay", f"data={tmp_path / 'traces.csv'}", f"out={tmp_path / 'out'}", *ONE_ALGORITHM)
    assert not (tmp_path / "out").exists()
