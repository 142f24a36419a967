"""An export that is cut off, emptied or too large hides nothing, invents nothing, and costs only itself."""

import gzip
import json
import shutil
import zipfile

import pytest

from glucofed import read_patient
from tests.support.ward import ago, lines, sensor

HIGH, FALLING = lines(*sensor(390, 395, 398, 401)), lines(*sensor(60, 55, 50, 48))
PUMP = lines("time,bolus_u", f"{ago(60)},1", f"{ago(5)},25")
MARK = "Damaged device file"
also_at_every_byte = pytest.mark.parametrize(
    "is_exhaustive", [False, pytest.param(True, marks=pytest.mark.long)], ids=["sample", "all"]
)


def is_marked(ward, patient="p"):
    return patient in ward.listing()["left_out"] and MARK in ward.text("/")


@pytest.mark.parametrize(("name", "whole"), [("p/sensor.csv", HIGH), ("p/pump.csv", PUMP)], ids=["sensor", "pump"])
@also_at_every_byte
def test_wherever_a_file_is_cut_the_patient_stays_as_they_were_and_is_marked(ward, name, whole, is_exhaustive):
    header_end, last_row, last_cell = whole.index("\n"), whole.rindex("\n", 0, -1), whole.rindex(",")
    # In the header, around the end of a line, in a time, and anywhere in the last value.
    sample = [0, 7, header_end + 1, last_row, last_row + 1, last_cell - 3, *range(last_cell, len(whole) - 1)]
    ward.export(HIGH, "p/sensor.csv")
    ward.export(PUMP, "p/pump.csv")
    before = ward.start().records(), ward.records("glucose_mg_dl")
    assert ward.get()["needs"] == ["unusual_insulin", "high"]
    for length in reversed(range(len(whole) - 1) if is_exhaustive else sample):
        ward.export(whole[:length], name)
        if length % 16 == 0 or length == last_cell + 2:
            ward.start()
        assert (ward.records(), ward.records("glucose_mg_dl")) == before, whole[:length]
        assert is_marked(ward) and ward.get()["needs"] == ["unusual_insulin", "high"], whole[:length]
    assert "cut off" in ward.text("/patient?id=p")
    ward.export(whole, name)
    assert not is_marked(ward)


def test_the_other_files_of_a_patient_go_on_while_one_is_empty_even_in_another_zone(ward):
    ward.export(lines(*sensor(140, 141, until_min=5)), "p/sensor.csv")
    ward.export(PUMP, "p/pump.csv")
    ward.start().export("", "p/pump.csv")
    ward.export(lines(*sensor(140, 141, 142)), "p/sensor.csv")
    assert (ward.get()["current_mg_dl"], ward.get()["needs"]) == (142, ["unusual_insulin"])
    assert ward.start(timezone="Europe/Athens").records()[f"{ago(5)}:00+02:00"] == 25 and is_marked(ward)


@pytest.mark.parametrize("has_history", [True, False])
def test_the_whole_rows_of_a_file_that_is_still_being_written_count(ward, has_history):
    if has_history:
        ward.export(lines(*sensor(60, 55, until_min=10)))
    ward.start().export(FALLING + ago(-1)[:13])
    assert (ward.get()["current_mg_dl"], ward.get()["needs"]) == (48, ["low"]) and is_marked(ward)


def test_a_reading_that_lost_its_last_digit_is_set_aside_even_at_first_sight(ward):
    file = ward.export(HIGH[:-2])
    assert ward.start().get()["current_mg_dl"] == 398 and is_marked(ward)
    assert read_patient(file).glucose.value[-1] == 398 and "cut off" in str(read_patient(file).notes[0])


def test_a_new_dose_without_its_newline_waits_until_the_file_has_settled(ward, clock):
    ward.export(lines("time,bolus_u", f"{ago(60)},1"))
    ward.start().export(PUMP[:-2])
    assert [*ward.start().records().values()] == [1] and is_marked(ward)
    ward.export(PUMP[:-1])
    assert [*ward.records().values()] == [1]
    clock.shift(301)
    ward.catch_up()
    assert [*ward.records().values()] == [1, 25] and not is_marked(ward)


def test_whole_files_without_a_last_newline_are_read_at_once(ward):
    ward.export(PUMP.strip(), "p/pump.csv")
    ward.export(lines(*sensor(60, 55, 50, until_min=5)), "p/sensor.csv")
    ward.start().export(f"{PUMP}{ago(1)},2", "p/pump.csv")
    ward.export(FALLING.strip(), "p/sensor.csv")
    assert [*ward.records().values()] == [1, 25, 2] and ward.get()["current_mg_dl"] == 48 and not is_marked(ward)


@pytest.mark.parametrize(
    ("rows", "units"),
    [
        ([f"{ago(5)},25"], [25]),
        ([f"{ago(60)},1", f"{ago(5)},2"], [1, 2]),
        ([f"{ago(60)},1", f"{ago(1)},3"], [1, 3]),
        ([f"{ago(900)},7"], [7]),
    ],
    ids=["old rows dropped", "last value mended", "last row replaced", "another export"],
)
def test_a_file_that_was_changed_on_purpose_is_taken_as_it_is(ward, rows, units):
    ward.export(PUMP)
    ward.start().export(["time,bolus_u", *rows])
    assert [*ward.records().values()] == units and not is_marked(ward)


def test_taking_out_a_row_from_the_future_mends_a_file(ward):
    ward.export(f"{FALLING}{ago(-200)},130\n")
    ward.start().export(FALLING)
    assert not is_marked(ward) and not ward.get()["set_aside"]


def test_a_cut_table_of_many_patients_loses_none_and_gives_no_row_to_another(ward):
    whole = lines("time,glucose_mg_dl,patient", f"{ago(5)},100,p1", f"{ago(5)},50,p12", f"{ago(0)},48,p12")
    ward.export(whole, "all.csv")
    ward.start()
    for cut in (whole[:-2], whole[: whole.index("p1\n") + 3]):
        ward.export(cut, "all.csv")
        assert [ward.get(patient=name)["current_mg_dl"] for name in ("p1", "p12")] == [100, 48]
        assert is_marked(ward, "p12")


@pytest.mark.parametrize("name", ["p.json", "p.csv.gz", "p.zip"])
def test_a_cut_archive_or_json_keeps_its_last_good_reading(ward, name):
    file = ward.data / name
    if name == "p.zip":
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("inner/sensor.csv", FALLING)
    else:
        rows = json.dumps([{"time": ago(0), "glucose_mg_dl": 48}]).encode()
        file.write_bytes(rows if name == "p.json" else gzip.compress(FALLING.encode()))
    ward.start()
    for content in (file.read_bytes()[:-9], b"", b"[]"):
        file.write_bytes(content)
        assert ward.start().get()["current_mg_dl"] == 48 and is_marked(ward)
    file.unlink()
    ward.catch_up()
    assert ward.listing() == {"patients": [], "left_out": {}, "failing_feeds": {}} and not [
        *ward.site.export_cache.glob("*")
    ]


def test_patients_stay_while_the_data_folder_is_not_mounted(ward):
    ward.export(FALLING)
    ward.start().data.rename(mounted := ward.data.with_name("mounted"))
    ward.catch_up()
    assert ward.listed() == ["p"] and ward.health()["failing"] == ["exports"]
    ward.data.mkdir()
    assert ward.start().listed() == ["p"] and ward.health()["failing"] == ["exports"]
    shutil.rmtree(ward.data)
    mounted.rename(ward.data)
    ward.catch_up()
    assert ward.health()["status"] == "ok"


@pytest.mark.parametrize("item", [b"{},", *(pytest.param(item, marks=pytest.mark.slow) for item in (b"[],", b"11,"))])
def test_a_small_file_that_unpacks_to_countless_values_costs_only_itself(ward, item):
    (ward.data / "q.json.gz").write_bytes(
        gzip.compress(b"[{},") + gzip.compress(item * 100_000) * 160 + gzip.compress(b"{}]")
    )
    ward.start().export(FALLING)
    assert ward.listed() == ["p"] and "more than the limit" in ward.listing()["left_out"]["q"]


@pytest.mark.parametrize("error", [MemoryError, ZeroDivisionError])
def test_so_does_one_on_which_a_reader_fails(ward, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr("glucofed.records.tables.nested._json_values", fail)
    ward.export("[{}]", "q.json")
    ward.export(FALLING)
    assert ward.start().listed() == ["p"] and [*ward.listing()["left_out"]] == ["q"]


@pytest.mark.parametrize("step", ["entry.judged", "exports.merge", "exports.packed"])
def test_running_out_of_memory_later_leaves_the_patient_as_they_were(ward, monkeypatch, step):
    def fail(*_):
        raise MemoryError

    ward.export(lines(*sensor(60, 55, until_min=10)))
    ward.start()
    with monkeypatch.context() as patch:
        patch.setattr(f"glucofed_client.records.{step}", fail)
        ward.export(HIGH)
        assert ward.get()["current_mg_dl"] == 55 and is_marked(ward)
    ward.export(FALLING)
    assert ward.get()["current_mg_dl"] == 48 and not is_marked(ward)


@also_at_every_byte
def test_a_file_that_is_seen_while_it_grows_shows_only_true_values(ward, is_exhaustive):
    rows = [(401, ""), (398, 25), (40, ""), (215, 12.5), (220, "")]
    whole = lines("time,glucose_mg_dl,bolus_u", *(f"{ago(40 - 5 * n)},{a},{b}" for n, (a, b) in enumerate(rows)))
    first_end = whole.index(ago(35))
    ward.export(whole[:first_end])
    ward.start()
    parts = (ago(35)[:15], ",39", ",398,2", ",25\n", ",40,\n", ",21", ",12.", ",12.5", ",220,\n")
    sample = [whole.index(part, first_end) + len(part) for part in parts]
    for length in range(first_end, len(whole) + 1) if is_exhaustive else sample:
        ward.export(whole[:length])
        readings, doses = [*ward.records("glucose_mg_dl").values()], [*ward.records().values()]
        assert readings == [401, 398, 40, 215, 220][: len(readings)], whole[:length]
        assert doses == [25, 12.5][: len(doses)], whole[:length]
    assert (len(readings), len(doses), is_marked(ward)) == (5, 2, False)


@pytest.mark.parametrize(
    ("column", "before", "cut"), [("mg_dl", 150, "40"), ("mmol_l", 4.2, "3"), ("mmol_l", 4.2, "3.")]
)
def test_a_new_reading_that_may_lack_a_digit_is_not_shown_as_a_low(ward, column, before, cut):
    ward.export(whole := lines(f"time,glucose_{column}", f"{ago(10)},{before}", f"{ago(5)},{before}"))
    ward.start().export(f"{whole}{ago(0)},{cut}")
    assert ward.get()["needs"] == [] and is_marked(ward)
