"""DataFrames in and out, and readers that give them."""

import json

import numpy as np
import pandas as pd
import pytest

from glucofed import GlucofedError, inspect, read_cohort, read_patient, register_reader
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.simulation import run_simulation
from glucofed_simulations.sites import call_clients
from glucofed_simulations.studies.launch import run_study
from tests.support.records import write
from tests.support.runs import NO_EXTRAS, engine_of, in_this_process

TIMES = pd.date_range("2024-10-27 00:00", periods=48, freq="5min", tz="UTC").tz_convert("Europe/London")
GLUCOSE = 120 + np.arange(48) * 7 % 23
FRAME = pd.DataFrame({"time": TIMES, "glucose_mg_dl": GLUCOSE})


def content(timeline):
    records = {channel: (each.time_s.tolist(), each.value.tolist()) for channel, each in timeline.channels.items()}
    local_s = timeline.local_s(timeline.glucose.time_s).tolist()
    return timeline.patient, records, local_s, timeline.flags.time_s.tolist(), timeline.flags.value.tolist()


def test_a_cohort_comes_back_from_its_frames(timelines):
    again = read_cohort(pd.concat(each.to_frame() for each in timelines)).timelines
    assert list(map(content, again.values())) == list(map(content, timelines))


def test_the_repeated_hour_of_autumn_and_the_flags_come_back_also_through_a_file(tmp_path):
    timeline = read_patient(FRAME.assign(glucose_mg_dl=[*GLUCOSE[:-1].astype(str), "HIGH"]))
    frame = timeline.to_frame()
    assert frame.time.dtype.kind == "M" and frame.time.duplicated().sum() == 12
    assert {*frame.utc_offset_min} == {60, 0} and frame["flags"].notna().sum() == 1
    frame.to_csv(tmp_path / "p.csv", index=False)
    assert content(read_patient(frame)) == content(timeline) == content(read_patient(tmp_path / "p.csv"))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.set_index("time"),
        FRAME.set_index("time").rename_axis(None),
        FRAME.set_index("time", drop=False),
        FRAME.assign(patient="patient").set_index(["patient", "time"]),
        FRAME.assign(time=[each.to_pydatetime() for each in TIMES]).astype(object),
        FRAME.assign(time=[each.isoformat() for each in TIMES]),
        FRAME.assign(time=TIMES.as_unit("ns")),
        FRAME.astype({"glucose_mg_dl": "Float32"}),
        FRAME.astype({"glucose_mg_dl": "category"}),
        FRAME.astype({"glucose_mg_dl": "Sparse[float]"}),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.assign(extra=[{"a": 1}, [2], "\ud800"] * 16, bolus_u=None).rename(columns={"extra": 3}),
        FRAME.rename(columns={"time": "Timestamp", "glucose_mg_dl": "Sensor Glucose (mg/dL)"}),
        FRAME.sample(frac=1, random_state=0),
    ],
)
def test_any_usual_form_of_a_frame_is_read_and_left_unchanged(frame):
    before, timeline = frame.copy(), read_patient(frame)
    assert timeline.glucose.value.tolist() == GLUCOSE.tolist()
    assert [timeline.to_datetime(each).isoformat() for each in timeline.glucose.time_s] == [
        t.isoformat() for t in TIMES
    ]
    pd.testing.assert_frame_equal(frame, before)


def test_a_frame_gets_the_repairs_and_notes_of_a_file(tmp_path):
    frame = pd.DataFrame({"when": TIMES.tz_convert(None), "value": (GLUCOSE / 18).round(1), "bolus_u": np.nan})
    frame.loc[3, "value"], frame.loc[5, "bolus_u"], frame.loc[9, "when"] = 0, -2, pd.NaT
    frame.to_csv(tmp_path / "patient.csv", index=False)
    options = {"columns": {"time": "when", "glucose": "value"}, "timezone": "Asia/Tokyo"}
    ours, files = (read_patient(each, **options) for each in (frame, tmp_path / "patient.csv"))
    assert content(ours) == content(files) and len(ours.notes) >= 3
    # A file's header is its row 1.
    assert [(n.reason, [row + 1 for row in n.rows]) for n in ours.notes] == [(n.reason, [*n.rows]) for n in files.notes]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (FRAME.iloc[:0], "DataFrame: it has no rows"),
        (FRAME.drop(columns="time"), "DataFrame: not a format"),
        (pd.concat([FRAME, FRAME.glucose_mg_dl], axis=1), "two columns named 'glucose_mg_dl'"),
        (pd.DataFrame(np.zeros((1, 1001))), "limit of 1,000 columns"),
        (FRAME.assign(patient=[1, 2] * 24), "hold 2 patients"),
        (FRAME.assign(utc_offset_min=3600), "over 14 hours"),
        (FRAME.glucose_mg_dl, "not from a Series"),
    ],
)
def test_what_cannot_be_read_says_why(given, cause):
    with pytest.raises(GlucofedError, match=cause):
        read_patient(given)


@pytest.mark.usefixtures("undrawn_charts")
@pytest.mark.slow
def test_a_simulation_and_a_study_give_for_a_frame_what_they_give_for_its_files(timelines, cohort_folder, tmp_path):
    def results(name, data):
        config = SimulationConfig.compose([f"out={tmp_path / name}", "model=arx", *NO_EXTRAS], data=data)
        listed = [f"out={tmp_path / name}-study", "study.models=[arx]"]
        study = run_study("compare", listed, engine_of(in_this_process), data)[0]
        return run_simulation(config, engine_of(call_clients)), study.scores

    frame = pd.concat(each.to_frame() for each in timelines)
    assert results("frame", frame) == results("files", cohort_folder)
    assert "data: <DataFrame>" in (tmp_path / "frame" / "config.yaml").read_text()
    for overrides, data, cause in (([frame], None, "as data=frame"), (["data=x"], frame, "once"), ([], 3, "not a int")):
        with pytest.raises(GlucofedError, match=cause):
            SimulationConfig.compose(["out=o", *overrides], data=data)


@pytest.mark.usefixtures("registrations")
class TestRegisteredReader:
    @staticmethod
    def pairs(path, content):
        if content.startswith(b"PAIRS"):
            return pd.DataFrame(json.loads(content[5:]), columns=["time", "glucose_mg_dl"])
        return None

    def test_its_records_are_checked_and_merged_with_those_of_other_files(self, tmp_path):
        register_reader(self.pairs)
        write(tmp_path / "a.bin", 'PAIRS[["2024-01-01 00:00", 100], ["2024-01-01 00:05", -3]]')
        write(tmp_path / "b.csv", "time,glucose_mg_dl\n2024-01-01 00:10,110\n")
        timeline = read_patient(tmp_path)
        assert timeline.glucose.value.tolist() == [100, 110] and "a.bin: dropped row 2" in str(timeline.notes[0])
        assert [file["format"] for file in inspect(timeline)["files"]] == ["pairs", "plain table"]

    def test_one_that_fails_costs_only_that_patient_and_is_named(self, tmp_path):
        register_reader(self.pairs, "mine")
        write(tmp_path / "a.bin", "PAIRS[")
        write(tmp_path / "b.csv", "time,glucose_mg_dl\n2024-01-01 00:10,110\n")
        cohort = read_cohort(tmp_path)
        assert [*cohort.timelines] == ["b"] and "the reader 'mine' failed: JSONDecodeError" in cohort.left_out["a"]

    def test_one_that_gives_no_frame_is_named(self, tmp_path):
        register_reader(lambda path, content: [], "mine")
        with pytest.raises(GlucofedError, match="the reader 'mine' gave a list"):
            read_patient(write(tmp_path / "a.bin", "x"))
