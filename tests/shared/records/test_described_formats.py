"""What is special to the formats that are read from a description, and what any reader leaves unread."""

import json

import pandas as pd
import pytest

from glucofed import GlucofedError, read_patient
from glucofed.records.options import ReadOptions
from glucofed.records.readers import read_source
from glucofed.records.tables.source import Source
from glucofed.records.tables.stamps import parse_offsets_s
from tests.support import exports
from tests.support.exports import EXPORTS, GLUCOSE, MEAL, PRICK, READINGS, saved, text, totals
from tests.support.records import records, table, write


def read(folder, files, **options):
    return read_patient(saved(folder, files), **options)


def warnings(timeline):
    return [(note.reason, note.is_about_doses) for note in timeline.notes if note.is_warning]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (("Combination", 4, 1, 3, 10), [2.5, 1.5]),
        (("Combination", 4, "", 3, 10), [2.5, 1.5]),
        (("Combination", "", 1, 3, 10), [2.5, 1.5]),
        (("Combination", 4, "", "", 10), [2, 2]),
        (("Normal", 4, 0, 0, 0), [4]),
        (("Normal", 0.7, "", "", "", "", "Cannula fill"), []),
    ],
)
def test_diasends_boluses(tmp_path, cells, expected):
    timeline = read(tmp_path, exports.diasend([cells]))
    assert timeline["bolus_u"].value.tolist() == expected and not warnings(timeline)


@pytest.mark.parametrize(
    ("files", "first"),
    [
        (exports.gluroo, "2024-06-20T08:00+02:00"),
        (exports.yourloops, "2024-06-20T08:00+02:00"),
        (exports.juggluco_ng, "2024-06-20T08:00+02:00"),
        (exports.dexcom_studio, "2024-06-20T08:00"),
    ],
)
def test_the_local_time_needs_no_zone(tmp_path, files, first):
    assert next(iter(records(read(tmp_path, files()), "glucose_mg_dl"))) == first


def test_a_sheet_called_cgm_with_other_records_is_an_ordinary_table(tmp_path):
    timeline = read(tmp_path, {"a.xlsx": exports.xlsx([["Time", "mg/dL", "Bolus"], [MEAL, 100, 4]], titles=["CGM"])})
    assert (timeline.files[0].format, totals(timeline)) == ("table", {"bolus_u": 4})


def test_each_list_of_dexcom_studio_has_its_own_times(tmp_path):
    timeline = read(tmp_path, exports.dexcom_studio())
    assert records(timeline, "fingerstick_mg_dl") == {"2024-06-20T08:42": 150}
    assert records(timeline, "bolus_u") == {"2024-06-20T08:30": 4}


def test_gluroo_with_the_apps_own_titles_and_a_dose_of_an_unknown_kind(tmp_path):
    files = exports.gluroo(",date,bgl,bglDateMillis,text,msgType,doseUnits,foodG,fpBgl,eventType", "cgm_reading")
    timeline = read(tmp_path, {"a.csv": files["a.csv"].replace(b"DOSE_BASAL_INSULIN", b"DOSE_OTHER")})
    assert timeline.glucose.value.tolist() == GLUCOSE
    assert totals(timeline) == exports.without("basal_u", "long_insulin_u")
    assert warnings(timeline) == [("a dose or meal is of an unknown kind", True)]


def test_tconnect_without_readings_spreads_its_extended_bolus(tmp_path):
    timeline = read(tmp_path, exports.tconnect(readings=[]))
    assert timeline["bolus_u"].value.tolist() == [1.25, *[0.25] * 11] and not warnings(timeline)
    assert not len(timeline.glucose) and any(file.is_from_pump for file in timeline.files)


def test_mylife_in_english_goes_by_each_rows_unit(tmp_path):
    events = [(MEAL, "Bolus", "4.5", "U"), (MEAL, "Carbohydrates", 4, "BE"), (PRICK, "Blood glucose", "5.5", "mmol/L")]
    events += [(PRICK, "Ketones", "0.4", "mmol/L"), (PRICK, "Temporary basal rate", 50, "%")]
    timeline = read(tmp_path, exports.mylife(*events, titles="Day;Date;Time;Event;Value;Unit;Information;Note"))
    assert totals(timeline) == {"bolus_u": 4.5, "fingerstick_mg_dl": 99.09, "ketone_mmol_l": 0.4}
    assert [is_about_doses for _, is_about_doses in warnings(timeline)] == [True, True]


@pytest.mark.parametrize(
    ("files", "grams"),
    [
        (lambda: exports.yourloops("exchanges"), 37),
        (lambda: exports.libre_reader(exports.LIBRE_READER_TITLES["Spanish"].replace("gramos", "raciones")), 0),
    ],
)
def test_servings_are_not_grams(tmp_path, files, grams):
    timeline = read(tmp_path, files())
    assert timeline["carbs_g"].value.sum() == grams and "of an unknown size" in str(warnings(timeline))


def test_the_libre_reader_in_german(tmp_path):
    timeline = read(tmp_path, exports.libre_reader(exports.LIBRE_READER_TITLES["German"], "utf-16"))
    assert (timeline.glucose.value.tolist(), totals(timeline)) == (GLUCOSE, exports.without("basal_u"))
    assert not warnings(timeline)


def test_carelinks_dividers_are_no_unknown_table(tmp_path):
    titles, *rows = exports.carelink(exports.GERMAN_CARELINK)["a.csv"].decode().splitlines()
    path = table(tmp_path / "a.csv", titles, *rows[:3], "", "-------;MiniMed;Sensor;-------", titles, *rows[3:])
    assert len(read_source(Source("a.csv", path.read_bytes()), ReadOptions()).extracts) == 1


def test_control_codes_and_full_width_digits_do_not_spoil_a_short_file(tmp_path):
    path = table(tmp_path / "a.csv", "time,cgm,note", "2024-06-20 08:00,\uff11\uff12\uff10,\x1b[31ma\x1b[0m")
    assert read_patient(path).glucose.value.tolist() == [120]


def test_no_message_quotes_the_title_of_an_empty_column(tmp_path):
    timeline = read(tmp_path, exports.sibionics(), columns={"glucose": "血糖值(mg/dL)", "time": "采集时间"})
    assert timeline.glucose.value.tolist() == GLUCOSE and not timeline.notes
    with pytest.raises(GlucofedError, match="No table has") as refusal:
        read_patient(tmp_path, columns={"carbs": "testperson"})
    assert "_testperson" not in str(refusal.value)


@pytest.mark.parametrize("form", ['{{"date":{},"sgv":{},"type":"sgv"}}', "{},{},sgv"], ids=["JSON", "CSV"])
def test_a_time_with_an_exponent_counts_only_with_all_its_digits(tmp_path, form):
    def dump(*dates):
        rows = (form.format(date, 100 + step) for step, date in enumerate(dates))
        return table(tmp_path / "a", "" if "{{" in form else "date,sgv,type", *rows)

    timeline = read_patient(dump("1.750136400317e+12", "1.7501367e+12", "1.750137e+12"))
    assert timeline.glucose.time_s.tolist() == [1_750_136_400, 1_750_136_700, 1_750_137_000]
    with pytest.raises(GlucofedError, match="It needs a time"):
        read_patient(dump("1.75E+12", "1.75014E+12", "1.75015e+12"))


def test_javas_times_and_other_spelt_out_offsets(tmp_path):
    java = "Tue Jun 17 07:00:00 GMT+02:00 2025"
    cells = [java, "2025-06-17T07:00:00.000-03:30", "2025-06-17T07:00+0100", "GMT+2", "2025-06-17T07:00Z"]
    offsets_s = parse_offsets_s(pd.Series([*cells, "2025-06-17 07:00", "2025-06-17", java.replace("GMT+02:00", "IST")]))
    assert json.dumps((offsets_s / 3600).tolist()) == "[2.0, -3.5, 1.0, 2.0, 0.0, NaN, NaN, NaN]"
    timeline = read_patient(table(tmp_path / "a.csv", "time,glucose", f"{java},100"))
    assert records(timeline, "glucose_mg_dl") == {"2025-06-17T07:00+02:00": 100}


@pytest.mark.parametrize("gap", [[""], [","], ["", "Another table"]])
@pytest.mark.parametrize(("title", "is_about_doses"), [("battery", False), ("pump_insulin_given", True)])
def test_an_unknown_table_is_no_part_of_the_one_above(tmp_path, gap, title, is_about_doses):
    rows = ["2024-06-20 08:00,100", *gap, f"when,{title}", "2024-06-20 08:05,90", *gap, "time,carbs"]
    timeline = read_patient(table(tmp_path / "a.csv", "time,glucose", *rows, "2024-06-20 08:10,40"))
    assert (timeline.glucose.value.tolist(), totals(timeline)) == ([100], {"carbs_g": 40})
    assert [(note.rows, note.is_about_doses) for note in timeline.notes] == [((4 + len(gap),), is_about_doses)]


@pytest.mark.parametrize(
    ("label", "units"),
    [("Prime", 1), ("PRIMING", 1), ("Fill cannula", 1), ("tubing_fill", 1), ("Schlauch füllen", 1), ("prime rib", 3)],
)
@pytest.mark.parametrize("title", ["type", "notes", "insulin_type"])
def test_priming_is_no_dose_in_an_ordinary_table(tmp_path, title, label, units):
    path = table(tmp_path / "a.csv", f"time,insulin,{title}", "2024-06-20 08:00,1,", f"2024-06-20 09:00,2,{label}")
    timeline = read_patient(path)
    is_unknown_insulin = (title, label) == ("insulin_type", "prime rib")
    assert totals(timeline) == {"bolus_u": 1 if is_unknown_insulin else units}
    assert any(note.is_about_doses for note in timeline.notes) == is_unknown_insulin


@pytest.mark.parametrize("rows", [exports.xdrip_rows, exports.shanghai_rows])
def test_a_known_format_names_its_unrecognised_columns_of_numbers(tmp_path, rows):
    titles, *body = rows()
    more = [[*titles, "Second pen (U)", "Temperature", "Mood", "Unset"], *([*row, 2, 36.6, "ok", 0] for row in body)]
    assert warnings(read(tmp_path, {"a.csv": text(more)})) == [
        ("columns not read: 'second_pen_u', so doses may be missing", True),
        ("columns not read: 'temperature'", False),
    ]


@pytest.mark.parametrize(
    "basal", ["胰岛素泵基础量 (Novolin R, IU / H)", "\uff23SII\uff0dbasal insulin \uff08IU / H\uff09"]
)
def test_shanghai_in_gbk_keeps_its_basal_insulin(tmp_path, basal):
    titles, *body = exports.shanghai_rows()
    timeline = read_patient(write(tmp_path / "a.csv", text([[*titles[:-1], basal], *body]).decode(), "gbk"))
    assert totals(timeline) == EXPORTS["Shanghai"][2] and not warnings(timeline)


@pytest.mark.parametrize(
    ("encoding", "time", "glucose"),
    [
        ("cp1250", "Czas", "Stężenie glukozy"),
        ("cp1251", "Время", "Глюкоза"),
        ("cp1252", "Måltid", "Høy glycémie"),
        ("gbk", "采集时间", "血糖值(mg/dL)"),
        ("utf-8", "血糖时间", "血糖值"),
        ("utf-16-be", "Время", "Глюкоза"),
    ],
)
def test_titles_come_out_right_in_each_encoding(tmp_path, encoding, time, glucose):
    path = write(tmp_path / "a.csv", text([[time, glucose], *READINGS], ";").decode(), encoding)
    assert read_patient(path, columns={"time": time, "glucose": glucose}).glucose.value.tolist() == GLUCOSE


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "gbk"])
def test_a_file_that_is_cut_within_a_character_is_refused(tmp_path, encoding):
    whole = text([["time", "glucose", "patient"], *([*reading, "测试病人"] for reading in READINGS)]).decode().strip()
    with pytest.raises(GlucofedError, match="cut short"):
        read(tmp_path, {"a.csv": whole.encode(encoding)[:-1]})
