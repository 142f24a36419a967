"""One morning in every format and container, and what is special to each format. Every sample here is made up."""

import io
import tracemalloc
from datetime import timedelta

import pandas as pd
import pyarrow as pa
import pytest

from glucofed import GlucofedError, inspect, read_cohort, read_patient
from glucofed.records.channels import Flag
from glucofed.records.tables import archive, health_xml
from tests.support import exports
from tests.support.exports import EXPORTS, GLUCOSE, MEAL, READINGS, START, health_record, saved, text, totals
from tests.support.records import flagged, noted, records, table

PACKINGS = {
    "folder": saved,
    "zip": lambda folder, files: saved(folder, {"a.zip": exports.zipped(files)}) / "a.zip",
    "gzip": lambda folder, files: saved(
        folder, {f"{name}.gz": exports.gzipped(data) for name, data in files.items() if "_cda" not in name}
    ),
}
CONTAINERS = {"xlsx": exports.xlsx, "xls": exports.xls, "ods": exports.ods, "parquet": exports.rows_as_parquet}


def read(folder, files):
    return read_patient(saved(folder, files))


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_gives_the_same_morning(tmp_path_factory, name, packing):
    files, format_name, expected = EXPORTS[name]
    timeline = read_patient(PACKINGS[packing](tmp_path_factory.mktemp("p"), files()), timezone="Europe/Berlin")
    assert timeline.glucose.value.tolist() == GLUCOSE and totals(timeline) == expected
    assert next(iter(records(timeline, "glucose_mg_dl"))) == "2024-06-20T08:00+02:00"
    assert format_name in {file.format for file in timeline.files}
    assert not [note for note in timeline.notes if note.is_warning]
    assert not [word for word in ("Testperson", "SN123") if word in str(inspect(timeline))]


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(("name", "rows"), [("xDrip+", exports.xdrip_rows), ("a table", exports.ordinary_rows)])
def test_a_container_changes_nothing(tmp_path, name, rows, container):
    timeline = read(tmp_path, {"a.dat": CONTAINERS[container](rows())})
    assert (timeline.glucose.value.tolist(), totals(timeline)) == (GLUCOSE, EXPORTS[name][2])


@pytest.mark.parametrize(("zone", "shown"), [(None, ""), ("Asia/Tokyo", "+09:00"), ("UTC", "+00:00")])
def test_parquet_keeps_the_zone_of_its_times_also_in_an_index(tmp_path, zone, shown):
    times = pd.date_range(START, periods=2, freq="5min", tz=zone)
    frame = pd.DataFrame({"glucose": pd.array([5.5, None], "float32"), "id": pd.Categorical(["a", "a"])}, times)
    timeline = read(tmp_path, {"a": exports.parquet(pa.Table.from_pandas(frame))})
    assert (timeline.patient, records(timeline, "glucose_mg_dl")) == ("a", {f"2024-06-20T08:00{shown}": 99.088})


def test_a_gzip_file_is_named_like_the_file_inside(tmp_path):
    saved(tmp_path, {"p1.csv.gz": exports.gzipped(text(exports.ordinary_rows()))})
    assert list(read_cohort(tmp_path).timelines) == ["p1"]


def long_text_on_every_row():
    cells = pa.DictionaryArray.from_arrays([0] * 300, ["1" * 2**20])
    return exports.parquet(pa.table({"time": cells, "glucose": [100] * 300}))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: exports.gzipped(text(exports.ordinary_rows()))[:-20], "damaged or cut off"),
        (lambda: exports.gzipped(bytes(2**20)) * 201, "limit of 200 MB"),
        (lambda: exports.gzipped(exports.zipped({"a.csv": "time"})), "zip inside a zip"),
        (lambda: exports.xls([["time", "glucose"]])[:1200], "damaged"),
        (lambda: exports.ods([["time"] * 900], 'table:number-rows-repeated="999999"'), "limit of"),
        (lambda: exports.rows_as_parquet(exports.ordinary_rows())[:-9], "Parquet file is damaged"),
        (long_text_on_every_row, "limit of 200 MB"),
        (lambda: exports.parquet(pa.table({f"c{n}": [1] for n in range(1001)})), "limit of 1,000 columns"),
        (lambda: exports.xlsx([["time", "glucose", *range(999)]]), "limit of 1,000 columns"),
        (lambda: text([["time", "glucose", *range(999)], [START, 100]]), "limit of 1,000 columns"),
        (lambda: text([["time", "glucose", *range(50_000)], [START, 100]]), "limit of 1,000 columns"),
        (lambda: exports.health_export()[:-14], "damaged or cut off"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_container_past_a_limit_or_damaged_is_refused_by_name(tmp_path, content, cause):
    with pytest.raises(GlucofedError, match=rf"a\.dat.*{cause}"):
        read_patient(saved(tmp_path, {"a.dat": content()}) / "a.dat")


def test_gzip_files_in_a_zip_count_as_unpacked(tmp_path, monkeypatch):
    inner = exports.gzipped(text(exports.ordinary_rows()) + b"\n" * 3000)
    monkeypatch.setattr(archive, "MAX_UNZIPPED_BYTES", 5000)
    with pytest.raises(GlucofedError, match="unpacks to more than the limit"):
        read(tmp_path, {"a.zip": exports.zipped({f"{n}.csv.gz": inner for n in range(3)})})


def test_apple_health_is_streamed_past_the_limits_on_other_files(tmp_path, monkeypatch):
    filler = health_record("HeartRate", START, 70, "count/min") * 2000
    export = exports.health_export(*(filler + health_record("BloodGlucose", *each, "mg/dL") for each in READINGS))
    monkeypatch.setattr(health_xml, "PIECE_BYTES", 100_003)
    for limit in ("MAX_FILE_BYTES", "MAX_UNZIPPED_BYTES"):
        monkeypatch.setattr(archive, limit, len(export) // 10)
    assert read(tmp_path, {"a.zip": exports.zipped({"export.xml": export})}).glucose.value.tolist() == GLUCOSE
    stream = io.BytesIO(export)
    tracemalloc.start()
    health_xml.health_records("export.xml", stream.read, len(export))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < len(export) / 10


def test_apple_healths_doctype_is_never_read_or_expanded(tmp_path):
    hidden = health_record("BloodGlucose", START - timedelta(minutes=5), 300, "mg/dL")
    doctype = f"<!ENTITY e '99'>\n<!ENTITY r '{hidden}'>"
    readings = [health_record("BloodGlucose", *each, "mg/dL") for each in READINGS]
    entity = health_record("BloodGlucose", MEAL + timedelta(minutes=2), "&e;", "mg/dL")
    timeline = read(tmp_path, {"a.xml": exports.health_export(*readings, entity, "&r;", doctype=doctype)})
    assert timeline.glucose.value.tolist() == GLUCOSE and list(noted(timeline, "dropped")) == ["value is not a number"]


def test_apple_healths_typed_glucose_is_a_finger_stick_and_unmarked_insulin_no_bolus(tmp_path):
    export = exports.health_export(
        *(health_record("BloodGlucose", at, value / 18.016, "mmol<180.15588>/L") for at, value in READINGS),
        health_record("BloodGlucose", exports.PRICK, 150, "mg/dL", HKWasUserEntered=1),
        health_record("InsulinDelivery", MEAL, 20, "IU"),
    )
    timeline = read(tmp_path, {"a.xml": export})
    assert timeline.glucose.value == pytest.approx(GLUCOSE) and totals(timeline) == {"fingerstick_mg_dl": 150}
    assert "neither basal nor bolus" in inspect(timeline)["warnings"][0]


def glooko_with(**tables):
    files = exports.glooko()
    for name, rows in tables.items():
        key = next(key for key in files if key.rpartition("/")[2].startswith(f"{name}_data"))
        head = b"".join(files[key].splitlines(keepends=True)[:2])
        files[key] = head + "".join(f"2024-06-20 {row},SN123\n" for row in rows).encode()
    return files


def test_glookos_automatic_basal_comes_from_the_days_total(tmp_path):
    rows = {"basal": ["08:00,Suspend,60,,,", "09:00,Scheduled,60,,2,"], "insulin": ["23:00,4,35,31"]}
    timeline = read(tmp_path, glooko_with(**rows))
    rates = {time[11:]: rate for time, rate in records(timeline, "basal_u_per_h").items()}
    assert [rates[clock] for clock in ("08:00", "09:00", "10:00")] == [0, 2, 0.5]
    assert inspect(timeline)["daily"][0]["basal_u"] == 13 and "spread evenly" in inspect(timeline)["warnings"][0]


def test_glookos_codes_delivered_amounts_and_extended_boluses(tmp_path):
    rows = {
        "cgm": ["08:00,1", "08:05,111.1", "10:00,2001"],
        "basal": ["08:00,Scheduled,120,,1,", "08:30,Temporary,30,,3,1"],
        "bolus": ["08:30,Extended,0,0,,,1.5,2.5"],
        "insulin": [],
    }
    timeline = read(tmp_path, glooko_with(**rows))
    assert timeline.glucose.value.tolist() == [40, 111.1, 400]
    assert (totals(timeline)["basal_u"], totals(timeline)["bolus_u"]) == (2.5, 4)
    assert "has no duration" in inspect(timeline)["warnings"][0]


def test_a_short_glooko_file_takes_its_date_order_from_the_others(tmp_path):
    files = exports.glooko(form="%m/%d/%Y %H:%M")
    files["bg_data_1.csv"] = files["bg_data_1.csv"].replace(b"06/20/", b"06/07/")
    assert list(records(read(tmp_path, files), "fingerstick_mg_dl")) == ["2024-06-07T08:42"]


def test_glookos_english_tables_may_be_renamed_and_its_names_claim_no_other_table(tmp_path):
    files = {f"{n}.csv": data for n, (name, data) in enumerate(exports.glooko().items()) if name[0] in "cbI"}
    assert totals(read(tmp_path / "renamed", files)) == exports.NO_PEN
    assert read(tmp_path / "other", {"bg_data_1.csv": text(exports.ordinary_rows())}).files[0].format == "table"


@pytest.mark.parametrize("delivered", [4, 1], ids=["the whole", "the immediate part"])
def test_tandems_extended_part_is_spread_and_counted_once(tmp_path, delivered):
    row = ["Bolus", "Food", "", "", MEAL, delivered, MEAL, MEAL + timedelta(minutes=15), 3, 25, 60, 0]
    assert read(tmp_path, {"a.csv": text([exports.TANDEM_BOLUS, row])})["bolus_u"].value.tolist() == [2, 1, 1]


def test_xdrips_dates_codes_and_cap(tmp_path):
    rows = ["03.04.2024;10:00;400", "03.04.2024;10:05;38", "03.04.2024;10:10;399"]
    timeline = read_patient(table(tmp_path / "a.csv", "DAY;TIME;UDT_CGMS", *rows))
    assert records(timeline, "glucose_mg_dl") == {"2024-04-03T10:00": 400, "2024-04-03T10:10": 399}
    assert flagged(timeline, Flag.HIGH) == ["10:00"]


def test_jaebs_tables_are_month_first_and_keep_calibrations_apart(tmp_path):
    rows = ["1|03/04/2024|CGM|100", "1|03/04/2024 12:05:00 AM|Calibration|150", "2|03/04/2024 1:00:00 PM|CGM|401"]
    table(tmp_path / "cgm.txt", "PtID|DeviceDtTm|RecordType|Value", *rows)
    table(tmp_path / "bolus.txt", "PtID|DataDtTm|Normal|Extended|Duration", "1|2024-03-04 01:00:00|1|2|600000")
    one, two = read_cohort(tmp_path).timelines.values()
    assert records(one, "glucose_mg_dl") == {"2024-03-04T00:00": 100} and one["bolus_u"].value.tolist() == [2, 1]
    assert totals(one)["fingerstick_mg_dl"] == 150 and flagged(two, Flag.HIGH) == ["13:00"]


SPANISH_LIBREVIEW = {
    "Dispositivo": "Libre",
    "Número de serie": "SN123",
    "Sello de tiempo del dispositivo": "20-06-2024 08:00",
    "Tipo de registro": 0,
    "Historial de glucosa mg/dL": 120,
    "Escaneo de glucosa mg/dL": "",
    "Insulina de acción rápida no numérica": "",
    "Insulina de acción rápida (unidades)": 4,
    "Alimento no numérico": "",
    "Carbohidratos (gramos)": 40,
    "Carbohidratos (porciones)": "",
    "Insulina de acción lenta no numérica": "",
    "Insulina de acción lenta (unidades)": 18,
    "Notas": "",
    "Tira reactiva para glucosa mg/dL": 150,
    "Cuerpos cetónicos mmol/L": "",
}


@pytest.mark.parametrize(
    ("columns", "lacking"),
    [
        (range(16), []),
        (range(13), ["fingerstick_mg_dl"]),
        ([*range(16), -1, -1], []),
        ([*range(6), -1, *range(6, 16)], []),
        ([0, 1, 2, 3, 4, 7, 9, 12, 14], []),
    ],
    ids=["whole", "cut short", "added at the end", "added within", "taken out"],
)
def test_libreview_in_another_language_with_other_columns(tmp_path, columns, lacking):
    cells = [*SPANISH_LIBREVIEW.items(), ("Historial de cetonas mmol/L", 3)]
    timeline = read(tmp_path, {"a.csv": text(zip(*(cells[at] for at in columns), strict=True))})
    assert (timeline.glucose.value.tolist(), totals(timeline)) == ([120], exports.without("basal_u", *lacking))


def test_carelink_in_a_language_that_is_not_known_is_placed_by_its_durations(tmp_path):
    titles = "Indeks;Dzień;Godzina;Pomiar (mg/dL);a;b;c (h:mm:ss);d;e;f;g (h:mm:ss);Czujnik (mg/dL);Wartość ISIG"
    rows = ["1;2024/06/20;08:00:00;150;;;;;;;;120;20", "2;2024/06/20;08:05:00;;;;;Złożony;9;3;0:15:00;;"]
    timeline = read_patient(table(tmp_path / "a.csv", titles, *rows))
    assert (timeline.glucose.value.tolist(), timeline["bolus_u"].value.tolist()) == ([120], [1, 1, 1])
    assert totals(timeline)["fingerstick_mg_dl"] == 150


@pytest.mark.parametrize("titles", [None, exports.in_greek], ids=["English", "another language"])
def test_a_glooko_table_that_lacks_a_column_is_never_read_askew(tmp_path, titles):
    files, name = exports.glooko(titles), "Insulin data/bolus_data_1.csv"
    first, *rows = (line.split(b",") for line in files[name].splitlines())
    files[name] = b"\n".join(map(b",".join, [first, *([row[0], *row[2:]] for row in rows)]))
    timeline = read(tmp_path, files)
    assert totals(timeline) == (exports.without("bolus_u", "carbs_g") if titles else exports.EVERYTHING)
    assert any(note.is_about_doses for note in timeline.notes) == bool(titles)
