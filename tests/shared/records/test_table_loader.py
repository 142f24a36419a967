from datetime import datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glucofed import GlucofedError, read_patient
from glucofed.records.tables import archive
from tests.support.records import records, table, write

TIMES = [datetime(2024, 3, 12, 23, 50) + timedelta(minutes=5 * step) for step in range(4)] + [
    datetime(2024, 3, 13, 12, 5)
]
GLUCOSE = [101.5, 99.0, 140.25, 87.0, 212.0]
TIME_FORMS = [
    "%Y-%m-%dT%H:%M:%S",
    "%Y-%m-%d %H:%M:%S.000",
    "%Y/%m/%d %H:%M",
    "%d/%m/%Y %H:%M",
    "%d.%m.%y %H:%M:%S",
    "%m-%d-%Y %I:%M %p",
    "%d %b %Y %H:%M",
    "%d-%b-%y %H:%M",
    "%d.%m.%Y %H.%M",
    "%b %d, %Y at %I:%M\u202f%p",
    "%A, %B %d, %Y %I:%M:%S %p",
]


@settings(max_examples=50)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    delimiter=st.sampled_from(",;\t"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    time_form=st.sampled_from(TIME_FORMS),
    header=st.sampled_from([("time", "glucose_mg_dl"), (" TIME ", " Glucose (mg/dL)")]),
    quirks=st.sets(st.sampled_from(["decimal comma", "title", "empty rows", "newest first", "bare midnight"])),
)
def test_the_way_a_table_was_saved_changes_nothing(tmp_path, encoding, delimiter, newline, time_form, header, quirks):
    rows = []
    for time, glucose in zip(TIMES, GLUCOSE, strict=True):
        bare = "bare midnight" in quirks and time.hour == time.minute == 0
        stamp = time.strftime(
            time_form.replace("T", " ").partition(" %H")[0].partition(" %I")[0].removesuffix(" at")
            if bare
            else time_form
        )
        rows.append((stamp, str(glucose).replace(".", "," if "decimal comma" in quirks else ".")))
    rows = [header, *(rows[::-1] if "newest first" in quirks else rows)]
    lines = [delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in row) for row in rows]
    if "empty rows" in quirks:
        lines[2:2] = ["", delimiter]
    if "title" in quirks:
        lines[:0] = ["Données, exportées", ""]

    text = newline.join(lines) + newline
    timeline = read_patient(
        write(tmp_path / "p.csv", text.replace("\u202f", "\xa0") if encoding == "cp1252" else text, encoding)
    )

    assert records(timeline, "glucose_mg_dl") == {f"{t:%Y-%m-%dT%H:%M}": g for t, g in zip(TIMES, GLUCOSE, strict=True)}
    assert not timeline.notes


@settings(max_examples=150)
@given(st.binary(max_size=60) | st.text('0123456789-:/ ,.;"\nTZ+e', max_size=60).map(str.encode))
def test_any_bytes_give_a_timeline_or_a_clear_error(tmp_path, tail):
    path = tmp_path / "p.csv"
    path.write_bytes(b"time,glucose_mg_dl\n2024-03-01 10:00,100\n" + tail)
    try:
        assert read_patient(path).glucose.value[0] > 0
    except GlucofedError as error:
        assert "p.csv" in str(error)


def test_one_date_settles_the_order_for_the_whole_file(tmp_path):
    path = write(tmp_path / "p.csv", "time,glucose_mg_dl\n03-04-2021 11:15 PM,100\n03-13-2021 01:00 AM,110\n")
    assert list(records(read_patient(path), "glucose_mg_dl")) == ["2021-03-04T23:15", "2021-03-13T01:00"]


def test_an_open_date_order_is_asked_for(tmp_path):
    path = write(tmp_path / "p.csv", "time,glucose_mg_dl\n03/04/2021 10:00,100\n")
    with pytest.raises(GlucofedError, match="--date-order"):
        read_patient(path)
    assert list(records(read_patient(path, date_order="day-first"), "glucose_mg_dl")) == ["2021-04-03T10:00"]
    assert list(records(read_patient(path, date_order="month-first"), "glucose_mg_dl")) == ["2021-03-04T10:00"]


def test_values_that_contradict_the_header_are_asked_about(tmp_path):
    path = write(tmp_path / "p.csv", "time,glucose_mg_dl\n2024-03-01 10:00,5.0\n2024-03-01 10:05,10.0\n")
    with pytest.raises(GlucofedError, match="--units mmol/L"):
        read_patient(path)
    assert read_patient(path, units="mmol/l").glucose.value.tolist() == pytest.approx([90.08, 180.16])


@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (",", ['"1,250"', "80"], [1250, 80]),
        (";", ["1,250", "80"], [1.25, 80]),
        (";", ["1.250,5", "1 300"], [1250.5, 1300]),
    ],
)
def test_thousands_marks_are_told_from_decimal_marks(tmp_path, delimiter, cells, expected):
    rows = [("time", "glucose_mg_dl", "distance_m"), *((f"2024-03-01 1{n}:00", "99", c) for n, c in enumerate(cells))]
    path = write(tmp_path / "p.csv", "".join(delimiter.join(row) + "\n" for row in rows))
    assert read_patient(path)["distance_m"].value.tolist() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (bytes(range(256)), "binary"),
        (b"name,age\nx,1\n", "not a format"),
        (b"time,glucose_mg_dl\n", "no usable records"),
        (b"time,glucose_mg_dl\n2024-03-01 10:00,100\n2024-03-01 10:05,101\n2024-03-0", "cut off"),
        (b'time,glucose_mg_dl\n2024-03-01 10:00,"100\n2024-03-01 10:05,101\n', "never closed"),
        (b"time,glucose_mg_dl\n2024-03-01 10:00,100,5\n", "row 2 has more cells"),
        (b"time,glucose_mg_dl\nnoon,100\nlater,101\n", "row 2 has text of the form 'xxxx'"),
        (b"time,glucose_mg_dl\n13/01/2024 10:00,100\n01/14/2024 10:00,100\n", "Write all dates one way"),
        (b"time,glucose_mg_dl,glucose_mg_dl\n2024-03-01 10:00,100,101\n", "one column 'glucose_mg_dl'"),
        (b"time,glucose_mg_dl\n2024-03-01,100\n2024-03-02,100\n", "no time of day"),
        (b"time,glucose_mg_dl\n24-03-13 10:00,100\n24-03-14 10:00,100\n", "year of two digits"),
        (b"time,glucose_mg_dl\n2024-12-03 10:00,100\n13/03/2024 10:00,100\n", "swapped the day and month"),
        (b'[{"sgv": 100, "date": 1709287200000, "type": "sgv"}, {"sgv": 1', "JSON is damaged or cut off"),
        (b"[]", "list of records is empty"),
        (b"[" * 100_000, "nests deeper"),
        (b'<patient id="1"><glucose_level><event ts="01-03', "XML is damaged or cut off"),
        (b"<a>" * 30, "nests deeper than the limit of 20"),
        (b'<!DOCTYPE p [<!ENTITY e "100">]><patient><glucose_level><event value="&e;"/>', "never expanded"),
        (b"PK\x03\x04 and no more", "damaged or cut off"),
        (b"time,glucose_mg_dl" + b"\n" * 5_000_001, "limit of 5,000,000 rows"),
        (b"time,glucose_mg_dl\n1924-03-01 10:00,100\n2024-03-01 10:00,100\n", "limit of 30 years"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_name_with_the_cause(tmp_path, content, cause):
    (path := tmp_path / "p.csv").write_bytes(content)
    with pytest.raises(GlucofedError, match=cause) as refusal:
        read_patient(path)
    assert "p.csv" in str(refusal.value)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "p.csv").open("wb") as file:
        file.truncate(archive.MAX_FILE_BYTES + 1)
    with pytest.raises(GlucofedError, match="limit of 200 MB"):
        read_patient(path)


def test_a_stray_bad_row_is_dropped_with_its_number(tmp_path):
    rows = [f"2024-03-01 10:{minute:02},100" for minute in range(0, 50, 5)] + ["2024-03-01 11:00,1o0", "2024-02-30,99"]
    timeline = read_patient(write(tmp_path / "p.csv", "\n".join(["time,glucose_mg_dl", *rows])))
    assert len(timeline.glucose) == 10
    assert {note.reason: note.rows for note in timeline.notes} == {
        "glucose_mg_dl is not a number": (12,),
        "the time cannot be read": (13,),
    }


@pytest.mark.parametrize(
    ("stamp", "expected"),
    [
        ("1709287500", "2024-03-01T10:05+00:00"),
        ("1709287500123", "2024-03-01T10:05+00:00"),
        ("45352.420138889", "2024-03-01T10:05"),
        ("20240301T100500", "2024-03-01T10:05"),
        ("2024-03-01T10:05:00.123456-0530", "2024-03-01T10:05-05:30"),
        ("1. März 2024 10:05", "2024-03-01T10:05"),
        ("1 août 2024 10h05", "2024-08-01T10:05"),
        ("2024-02-29 24:00", "2024-03-01T00:00"),
    ],
)
def test_other_ways_to_write_a_time(tmp_path, stamp, expected):
    assert list(records(read_patient(table(tmp_path / "p.csv", "time,glucose", f"{stamp},100")), "glucose_mg_dl")) == [
        expected
    ]


def test_exports_joined_end_to_end_keep_their_own_headers(tmp_path):
    rows = [
        "2024-03-01 10:00,100",
        " TIME ,Glucose (mg/dL)",
        "2024-03-01 10:05,110",
        "time,glucose mmol/L",
        "2024-03-01 10:10,5",
    ]
    timeline = read_patient(table(tmp_path / "p.csv", "time,glucose mg/dL", *rows))
    assert (timeline.glucose.value.tolist(), timeline.notes) == ([100, 110, pytest.approx(90.08)], ())


def test_a_title_may_be_wrapped_in_its_cell(tmp_path):
    timeline = read_patient(table(tmp_path / "p.csv", 'Time,"Glucose\n(mmol/L)",Carbs', "2024-03-01 10:00,5,20"))
    assert (timeline.glucose.value.tolist(), timeline["carbs_g"].value.tolist()) == ([pytest.approx(90.08)], [20])
