"""Workbooks, zips and folders."""

import zipfile
from datetime import date, datetime, time

import openpyxl
import pytest

from glucofed import GlucofedError, read_cohort, read_patient
from glucofed.records.tables import archive
from tests.support.records import noted, records, table, write

READINGS = "time,glucose_mg_dl\n2024-03-01 10:00,100\n"


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


def test_every_sheet_of_a_workbook_is_read_whatever_its_name(tmp_path):
    sensor = [["Ward 3"], [], ["Time", "Glucose"], [datetime(2024, 3, 1, 23, 55), 101.5], [datetime(2024, 3, 2), "Low"]]
    diary = [["Date", "Time", "Carbs"], [date(2024, 3, 1), time(18, 30), 45], [datetime(2024, 3, 2), time(0, 0), 10]]
    path = workbook(tmp_path / "p.dat", sensor=sensor, diary=diary, Testperson=[["born", date(1990, 1, 1)]])

    timeline = read_patient(path)

    assert records(timeline, "glucose_mg_dl") == {"2024-03-01T23:55": 101.5, "2024-03-02T00:00": 40}
    assert records(timeline, "carbs_g") == {"2024-03-01T18:30": 45, "2024-03-02T00:00": 10}
    assert list(noted(timeline, "repaired").values()) == [(5,)]
    assert [note.file for note in timeline.notes if note.action == "warning"] == [f"{path} [sheet 3]"]


def test_a_workbook_with_a_far_off_cell_is_refused_before_it_is_loaded(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ1000000"] = "time", 1
    book.save(tmp_path / "p.xlsx")
    with pytest.raises(GlucofedError, match="60,000,000 cells"):
        read_patient(tmp_path / "p.xlsx")


def test_a_zip_is_a_folder(tmp_path):
    book = workbook(tmp_path / "b.xlsx", only=[["time", "bolus"], [datetime(2024, 3, 1, 10), 2]]).read_bytes()
    members = {"ward/a/one.csv": READINGS, "ward/a/two.xlsx": book, "ward/b.csv": READINGS}
    path = zipped(tmp_path / "ward.zip", members | {"ward/README.txt": "hello", "__MACOSX/ward/._b.csv": "\0"})
    cohort = read_cohort(path)
    assert ({name: len(each.channels) for name, each in cohort.timelines.items()}, cohort.left_out) == (
        {"a": 2, "b": 1},
        {},
    )
    assert read_patient(path).patient == "ward"

    (tmp_path / "b.xlsx").unlink()
    assert list(read_cohort(tmp_path).timelines) == ["ward"]


def test_a_zip_past_a_limit_is_refused(tmp_path, monkeypatch):
    inner = zipped(tmp_path / "inner.zip", {"p.csv": READINGS}).read_bytes()
    with pytest.raises(GlucofedError, match=r"inner\.zip: a document, or a zip inside a zip"):
        read_patient(zipped(tmp_path / "outer.zip", {"inner.zip": inner}))
    with pytest.raises(GlucofedError, match="nest deeper than the limit of 8"):
        read_patient(zipped(tmp_path / "deep.zip", {"a/" * 9 + "p.csv": READINGS}))
    with pytest.raises(GlucofedError, match="10,000 files"):
        read_patient(zipped(tmp_path / "many.zip", {f"{n}.csv": "" for n in range(10_001)}))
    monkeypatch.setattr(archive, "MAX_UNZIPPED_BYTES", 1000)
    with pytest.raises(GlucofedError, match="unpacks to more than the limit"):
        read_patient(zipped(tmp_path / "big.zip", {"p.csv": READINGS + "\n" * 1000}))


def test_paperwork_is_passed_over_and_an_unrecognised_file_is_named(tmp_path):
    write(tmp_path / "sensor.csv", READINGS)
    for name in ("README.txt", "Licence", "notes.md"):
        write(tmp_path / name, "words")
    table(tmp_path / "weights.csv", "name,kg", "Testperson,70")
    write(tmp_path / "photo.png", "\x89PNG\0\0")
    (tmp_path / "loop").symlink_to(tmp_path)
    notes = read_patient(tmp_path).notes
    assert [(note.file.removeprefix(str(tmp_path)), note.action) for note in notes] == [
        ("/photo.png", "warning"),
        ("/weights.csv", "warning"),
    ]
    with pytest.raises(GlucofedError, match=r"weights\.csv: not a format"):
        read_patient(tmp_path / "sensor.csv", tmp_path / "weights.csv")


def test_a_damaged_export_beside_a_good_one_is_an_error(tmp_path):
    write(tmp_path / "p/a.csv", READINGS)
    write(tmp_path / "p/b.csv", READINGS + "2024-03-01 1")
    (tmp_path / "nobody").mkdir()
    left_out = read_cohort(tmp_path).left_out
    assert "b.csv: the last row stops short" in left_out["p"]
    assert "holds no data files" in left_out["nobody"]
