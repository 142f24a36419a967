"""One made-up morning as each device would export it, and the containers that an export may come in.

It has 24 readings from 08:00 to 09:55 at UTC+2. Where the format allows, it also has a bolus of 4 U and 40 g of carbs
at 08:30, a basal rate of 1.2 U/h, a finger stick of 150 mg/dL, and 18 U of long-acting insulin.
"""

import csv
import gzip
import io
import json
import zipfile
from datetime import UTC, datetime, timedelta
from xml.sax.saxutils import escape

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import xlwt

START, OFFSET = datetime(2024, 6, 20, 8), timedelta(hours=2)
GLUCOSE = (130 + np.random.default_rng(0).integers(-9, 12, 24).cumsum()).tolist()
READINGS = [(START + timedelta(minutes=5 * step), value) for step, value in enumerate(GLUCOSE)]
MEAL, PRICK, INJECTION = (START + timedelta(minutes=minutes) for minutes in (30, 42, 70))
EVERYTHING = {"bolus_u": 4, "carbs_g": 40, "basal_u": 2.3, "fingerstick_mg_dl": 150, "long_insulin_u": 18}


def totals(timeline):
    """The sum of each log, and the basal insulin from the first reading to the last."""
    found = {str(channel): series.value.sum() for channel, series in timeline.channels.items()}
    if found.pop("basal_u_per_h", None) is not None and len(timeline.glucose):
        ends_s = np.maximum(timeline.glucose.time_s[[0, -1]], timeline["basal_u_per_h"].time_s[0])
        found["basal_u"] = np.diff(timeline["basal_u_per_h"].integral_until(ends_s))[0] / 3600
    return {name: round(float(total), 2) for name, total in found.items() if name != "glucose_mg_dl"}


def text(rows, delimiter=","):
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return stream.getvalue().encode()


def in_utc(moment):
    return f"{moment - OFFSET:%Y-%m-%dT%H:%M:%S}.000Z"


def epoch_s(moment):
    return int((moment - OFFSET).replace(tzinfo=UTC).timestamp())


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def xlsx(*sheets, hidden=0, titles=()):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(*titles[number : number + 1])
        sheet.sheet_state = "hidden" if number < hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.active = hidden
    book.save(stream)
    # Without the time of saving, a fuzzing case is the same bytes whenever it is replayed.
    with zipfile.ZipFile(stream) as file:
        return zipped({name: file.read(name) for name in file.namelist() if name != "docProps/core.xml"})


def xls(rows):
    book, stream = xlwt.Workbook(), io.BytesIO()
    sheet, styles = book.add_sheet("one"), {datetime: xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")}
    for number, row in enumerate(rows):
        for position, cell in enumerate(row):
            sheet.write(number, position, cell, styles.get(type(cell), xlwt.Style.default_style))
    book.save(stream)
    return stream.getvalue()


def ods(rows, repeats=""):
    def cell(value):
        if isinstance(value, datetime):
            return f'<table:table-cell office:value-type="date" office:date-value="{value.isoformat()}"/>'
        paragraph = f"<text:p>{escape(str(value))}</text:p>"
        return f'<table:table-cell office:value-type="string">{paragraph}</table:table-cell>'

    body = "".join(f"<table:table-row {repeats}>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    sheet = f'<office:spreadsheet><table:table table:name="one">{body}</table:table></office:spreadsheet>'
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f"<office:document-content><office:body>{sheet}</office:body></office:document-content>",
        }
    )


def parquet(table):
    pq.write_table(table, stream := io.BytesIO())
    return stream.getvalue()


def rows_as_parquet(rows):
    header, *body = rows
    return parquet(pa.table([[row[at] or None for row in body] for at in range(len(header))], header))


def gzipped(data):
    return gzip.compress(data, mtime=0)


def glooko(titles=None, form="%Y-%m-%d %H:%M", mark="."):
    """`titles` turns each English title into that of another language."""

    def table(header, *rows):
        lines = [[f"{row[0]:{form}}", *(str(cell).replace(".", mark) for cell in row[1:])] for row in rows]
        return text([["Name:Testperson", "Range:2024-06-20 - 2024-06-20"], [*map(titles or str, header)], *lines])

    def pump(*header):
        return ["Timestamp", *header, "Serial Number"]

    bolus = ("Blood Glucose Input (mg/dl)", "Carbs Input (g)", "Carbs Ratio", "Insulin Delivered (U)")
    basal = ("Duration (minutes)", "Percentage (%)", "Rate", "Insulin Delivered (U)")
    return {
        "cgm_data_1.csv": table(pump("CGM Glucose Value (mg/dl)"), *((*each, "SN123") for each in READINGS[::-1])),
        "bg_data_1.csv": table(pump("Glucose Value (mg/dl)", "Manual Reading"), (PRICK, 150.0, "M", "SN123")),
        "alarms_data_1.csv": table(pump("Alarm/Event"), (PRICK, "Low insulin", "SN123")),
        "Insulin data/bolus_data_1.csv": table(
            pump("Insulin Type", *bolus, "Initial Delivery (U)", "Extended Delivery (U)"),
            (MEAL, "Normal", 0.0, 40.0, 10.0, 4.0, "", "", "SN123"),
        ),
        "Insulin data/basal_data_1.csv": table(
            pump("Insulin Type", *basal), (START, "Scheduled", 120, "", 1.2, "", "SN123")
        ),
        "Insulin data/insulin_data_1.csv": table(
            pump("Total Bolus (U)", "Total Insulin (U)", "Total Basal (U)"),
            (START.replace(hour=23), 4.0, 24.4, 20.4, "SN123"),
        ),
        "Manual data/manual_insulin_data_1.csv": table(
            ["Timestamp", "Name", "Value", "Insulin Type"], (INJECTION, "Tresiba", 18.0, "")
        ),
        "Manual data/food_data_1.csv": table(["Timestamp", "Name", "Carbs (g)", "Fat"]),
    }


TANDEM_BOLUS = [
    "Type",
    "Bolus Type",
    "BG (mg/dL)",
    "Serial Number",
    "Completion Date Time",
    "Insulin Delivered",
    "Bolex Start Date Time",
    "Bolex Completion Date Time",
    "Bolex Insulin Delivered",
    "Standard Percent",
    "Duration (mins)",
    "Carb Size",
]


def tandem():
    device, titles = ["\u2066t:slim\u2069", "SN123"], ["Device Type", "Serial Number"]
    described = [*titles, "Description", "Event Date Time"]
    return {
        "a-CGM.csv": text(
            [[*described, "Readings (mg/dL)"], *([*device, "EGV", at.isoformat(), value] for at, value in READINGS)]
        ),
        "a-BG.csv": text([[*described, "BG (mg/dL)", "Note"], [*device, "BG", PRICK.isoformat(), 150, ""]]),
        "a-Basal-doses.csv": text(
            [
                [*titles, "Event Date Time", "Commanded Basal Dose (units of insulin)"],
                *([*device, at.isoformat(), 0.1] for at, _ in READINGS),
            ]
        ),
        "a-Bolus.csv": text(
            [TANDEM_BOLUS, ["Bolus", "Food", 222, "SN123", MEAL.isoformat(), 4, "", "", "", 100, 0, 40]]
        ),
        "a-Hourly-basal-delivery.csv": text(
            [["Serial Number", "Event Date", "12:00 AM", "8:00 AM", "11:00 PM"], ["SN123", "3/5/26", 0, 1.2, 0]]
        ),
    }


def tandem_in_one_file():
    """With titles that have no spaces."""
    tables = (table.partition(b"\n") for name, table in tandem().items() if "Hourly" not in name)
    return {"a.csv": b"\n".join(titles.replace(b" ", b"") + b"\n" + rows for titles, _, rows in tables)}


def tidepool_records():
    def record(moment, kind, **fields):
        return {"time": in_utc(moment), "type": kind, "timezoneOffset": 120, "uploadId": "one", **fields}

    return [
        *(record(at, "cbg", value=value, units="mg/dL") for at, value in READINGS),
        record(PRICK, "smbg", value=150, units="mg/dL"),
        record(START, "basal", deliveryType="scheduled", rate=1.2, duration=7_200_000),
        record(MEAL, "wizard", carbInput=40, bolus={"normal": 1, "extended": 3, "duration": 1_800_000}),
        record(INJECTION, "insulin", dose={"total": 18}, formulation={"simple": {"actingType": "intermediate"}}),
    ]


def tidepool_workbook():
    def sheet(kind, titles, *rows):
        type_title = "Tidepool Wizard Type" if kind == "wizard" else "Tidepool Data Type"
        body = ([at - OFFSET, at, kind, 120, *cells] for at, *cells in rows)
        return [["Zulu Time", "Local Time", type_title, "Timezone Offset", *titles], *body]

    sheets = (
        [["The export failed."]],
        sheet("cbg", ["Value", "Units"], *((*each, "mg/dL") for each in READINGS)),
        sheet("smbg", ["Value", "Units"], (PRICK, 150, "mg/dL")),
        sheet("basal", ["Delivery Type", "Duration (mins)", "Rate"], (START, "scheduled", 6000, 1.2)),
        sheet("bolus", ["Duration (mins)", "Extended", "Normal"], (MEAL, 30, 3, 1)),
        sheet("wizard", ["Carb Input", "Bolus"], (MEAL, 25, "an id")),
        sheet("food", ["Nutrition"], (PRICK, '{"carbohydrate":{"net":15,"units":"grams"}}')),
        sheet("pumpSettings", ["Basal Schedule Rate"], (START, 9)),
    )
    return {"a.xlsx": xlsx(*sheets, hidden=1)}


def xdrip_rows():
    def row(moment, *cells):
        return [f"{moment:%d.%m.%Y}", f"{moment:%H:%M}", *map(str, cells), *[""] * (5 - len(cells))]

    return [
        ["DAY", "TIME", "UDT_CGMS", "BG_LEVEL", "CH_GR", "BOLUS", "REMARK"],
        *(row(*each) for each in READINGS),
        row(PRICK, "", 150),
        row(MEAL, "", "", 40.0, 4.0, "Testperson's lunch"),
        row(INJECTION, "", "", "", 18.0, "Levemir"),
    ]


def juggluco():
    def times(moment):
        return [1, epoch_s(moment), f"{moment:%Y-%m-%d-%H:%M:%S}", 2]

    titles = ["nr", "UnixTime", "YYYY-mm-dd-HH:MM:SS", "TZ"]
    amounts = [(MEAL, 4, "Fast Insuli"), (MEAL, 40, "Carbohydra"), (PRICK, 150, "Blood"), (PRICK, 5, "Walk")]
    amounts.append((INJECTION, 18, "Long Insuli"))
    readings = (["SN123", *times(at), 60, value, "+0.1"] for at, value in READINGS)
    return {
        "stream.tsv": text([["Sensorid", *titles, "Min", "mg/dL", "Rate"], *readings], "\t"),
        "amounts.tsv": text(
            [["Source", *titles, "Value", "Label"], *([0, *times(at), *r] for at, *r in amounts)], "\t"
        ),
    }


def health_record(kind, moment, value, unit, app="Sensor", minutes=0, **metadata):
    start, end = (f"{at:%Y-%m-%d %H:%M:%S} +0200" for at in (moment, moment + timedelta(minutes=minutes)))
    fields = f'sourceName="{app}" unit="{unit}" startDate="{start}" endDate="{end}" value="{value}"'
    inside = "".join(f'\n  <MetadataEntry key="{key}" value="{each}"/>' for key, each in metadata.items())
    return f' <Record type="HKQuantityTypeIdentifier{kind}" {fields}' + (
        f">{inside}\n </Record>\n" if inside else "/>\n"
    )


def health_export(*records, doctype="<!ELEMENT HealthData ANY>\n<!ATTLIST Me broken >>"):
    head = f'<?xml version="1.0"?>\n<!DOCTYPE HealthData [\n{doctype}\n]>\n<HealthData locale="en_GB">\n'
    return f"{head}{''.join(records)}</HealthData>\n".encode()


def apple_health():
    mmol = "mmol&lt;180.1558800000541&gt;/L"
    export = health_export(
        *(health_record("BloodGlucose", *each, "mg/dL", app) for app in ("Sensor", "Loop") for each in READINGS),
        health_record("BloodGlucose", PRICK, 150 / 18.016, mmol, "Testperson's meter"),
        health_record("HeartRate", PRICK, 70, "count/min"),
        health_record("InsulinDelivery", START, 2.4, "IU", minutes=120, HKInsulinDeliveryReason=1),
        health_record("InsulinDelivery", INJECTION, 18, "IU", HKInsulinDeliveryReason=1),
        health_record("InsulinDelivery", MEAL, 4, "IU", "Loop", HKInsulinDeliveryReason=2),
        health_record("InsulinDelivery", MEAL + timedelta(seconds=40), 4, "IU", "Diary", HKInsulinDeliveryReason=2),
        health_record("DietaryCarbohydrates", MEAL, 40, "g"),
    )
    others = ("export_cda.xml", "workout-routes/route.gpx", "electrocardiograms/ecg.csv")
    return {f"apple_health_export/{name}": b"<other/>" for name in others} | {"apple_health_export/export.xml": export}


def nightscout_dump():
    def treatment(moment, event, **fields):
        return {"created_at": {"$date": in_utc(moment)}, "eventType": event, **fields}

    entries = (
        {"type": "sgv", "sgv": {"$numberInt": str(value)}, "date": {"$numberLong": str(1000 * epoch_s(at))}}
        for at, value in READINGS
    )
    treatments = (
        treatment(MEAL, "Meal Bolus", insulin={"$numberDouble": "4.0"}, carbs=40),
        treatment(PRICK, "BG Check", glucose=150, units="mg/dl"),
        treatment(INJECTION, "<none>", insulin=18, insulinType="Humulin N"),
    )
    profile = {"dia": 5, "timezone": "GMT+02:00", "basal": [{"time": "00:00", "value": 1.2}]}
    collections = {"entries": entries, "treatments": treatments, "profile": [profile]}
    return {f"{name}.json": "\n".join(map(json.dumps, records)).encode() for name, records in collections.items()}


def shanghai_rows():
    titles = ["Date", "CGM (mg / dl)", "CBG (mg / dl)", "Insulin dose - s.c.", "CSII - bolus insulin (Novolin R, IU)"]
    more = {0: ("", "", "", 1.2), 6: (150, "", 1, ""), 14: ("", "Novolin 30R, 10 IU; insulin glarigine, 11 IU", "", "")}
    rows = ([*each, *more.get(step, [""] * 4)] for step, each in enumerate(READINGS))
    return [[*titles, "CSII - basal insulin (Novolin R, IU / H)"], *rows]


def jaeb():
    titles = ["PtID", "DeviceDtTm", "CGMVal", "BasalDelivPrev", "BolusDelivPrev", "MealBolusDelivPrev"]
    rows = (
        [7, f"{at:%m/%d/%Y %I:%M:%S %p}", value, 0.1, *((1, 3) if at == MEAL else (0, 0))] for at, value in READINGS
    )
    return {"iLet.txt": text([titles, *rows], "|")}


def carelink(titles):
    """`titles` are those of the index, date, time, finger stick, basal rate, bolus, carbs and sensor."""

    def row(moment, **cells):
        return [1, f"{moment:%d.%m.%Y}", f"{moment:%H:%M:%S}", *(cells.get(key, "") for key in "pbuks")]

    rows = [row(START, b="1,2"), row(MEAL, u="4,0", k=40), row(PRICK, p=150), *(row(at, s=v) for at, v in READINGS)]
    return {"a.csv": text([titles.split(";"), *rows], ";")}


DIASEND_PUMP = [
    *("Time", "Basal Amount (U/h)", "Bolus Type", "Bolus Volume (U)", "Immediate Volume (U)", "Extended Volume (U)"),
    *("Duration (min)", "Carbs(g)", "Notes", "Total daily dose", "Total daily basal", "Serial number"),
]


def diasend(boluses=(("Normal", 4),)):
    def sheet(*rows):
        return [[f"{at:%d/%m/%Y %H:%M}", *cells] for at, *cells in rows]

    head = [["Name", "Testperson"], ["Date", "20/06/2024 to 20/06/2024"], [], ["Time", "mg/dl", "", "Serial number"]]
    pump = sheet(
        (START, 1.2, *[""] * 7, 24.4, 20.4),
        *((MEAL, "", *cells) for cells in boluses),
        (MEAL, *[""] * 6, 40),
        (READINGS[-1][0], 1.2),
    )
    sheets = {
        "Name and glucose": [*head, *sheet((PRICK, 150, "m", "SN123"))],
        "CGM": [*head, *sheet(*READINGS)],
        "Insulin use and carbs": [DIASEND_PUMP, *pump],
        "Insulin pump settings": [["Max Bolus", "12 U"]],
    }
    return {"a.xls": xlsx(*sheets.values(), titles=list(sheets))}


def gluroo(titles=",date,bgl,bgl_date_millis,text,msg_type,dose_units,food_g,fp_bgl,__typename", reading="Reading"):
    messages = [
        (MEAL, "4u", "DOSE_INSULIN", 4, "", ""),
        (MEAL, "toast\n\nbutter, jam\nand tea", "ANNOUNCE_MEAL", "", 30, ""),
        (PRICK, "juice", "INTERVENTION_SNACK", "", 10, ""),
        (PRICK, "meter", "BGL_FP_READING", "", "", 150),
        (INJECTION, "18u", "DOSE_BASAL_INSULIN", 18, "", ""),
        (INJECTION, "Prime 2u", "DOSE_INSULIN", 2, "", ""),
    ]
    rows = [
        *([f"{at}+02:00", value, *[""] * 6, reading] for at, value in READINGS),
        *(
            [f"{at + timedelta(minutes=2)}+02:00", 222, 1000 * epoch_s(at), *cells, "Message"]
            for at, *cells in messages
        ),
    ]
    return {"a.csv": text([titles.split(","), *([number, *row] for number, row in enumerate(rows))])}


def tconnect(readings=READINGS):
    def table(titles, *rows, end=""):
        return "\n".join([titles, *(",".join(f'"{cell}"' for cell in row) + end for row in rows)]) + "\n"

    began, ended = MEAL.isoformat(), (MEAL + timedelta(hours=1)).isoformat()
    tables = [
        "Tandem Diabetes Care Inc.\nPatient Name, Testperson\n",
        table(
            "DeviceType,SerialNumber,Description,EventDateTime,Readings (CGM / BGM)",
            *(["t:slim", "SN123", "EGV", at.isoformat(), value] for at, value in readings),
            end=",",
        ),
        table("Type,EventID,EventDateTime,IOB", *(["IOB", 81, at.isoformat(), 3.5] for at, _ in READINGS)),
        table("Type,EventDateTime,BasalRate", *(["Basal", at.isoformat(), 1.2] for at, _ in READINGS[::23])),
        table(
            "Type,BG,IOB,BolusRequestID,CompletionDateTime,InsulinDelivered,BolexStartDateTime,BolexCompletionDateTime,"
            "BolexInsulinDelivered,StandardPercent,Duration,CarbSize,IsQuickBolus,IndexID,Note",
            ["Bolus", 222, 3.5, 25, began, 1, began, ended, 3, 25, 60, 40, 0, 0, 9025, "Testperson's lunch"],
            end=",",
        ),
    ]
    return {"a.csv": "\n".join(tables).encode()}


def yourloops(carb_unit="grams"):
    def table(titles, *rows):
        return text([["timestamp", "timezoneOffSet", *titles.split()], *([in_utc(at), 120, *r] for at, *r in rows)])

    return {
        "cbg.csv": table("value units cgmModel", *((at, value, "mg/dL", "G6") for at, value in READINGS)),
        "basal.csv": table("duration_in_milliseconds rate deliveryType", (START, 7_200_000, 1.2, "automated")),
        "bolus.csv": table(
            "type delivered required insulinOnBoard part",
            (MEAL, "biphasic", 2.5, 3, 1, 1),
            (INJECTION, "biphasic", 1.5, 1.5, 1, 2),
        ),
        "meals.csv": table("carbsValue carbUnit bolus.delivered recommended.net", (MEAL, 3, carb_unit, 2.5, 3)),
        "rescuecarbs.csv": table("confirmedCarbs confirmedCarbsUnits recommendedCarbs", (INJECTION, 37, "grams", 20)),
        "alarms.csv": table("type level code acknowledge_status", (PRICK, "handset", "alert", 10117, "new")),
        "settings-security-basals.csv": table("rate start", (START, 9, "00:00")),
        "settings-pump.csv": text([["manufacturer", "name", "swVersion"], ["a", "Insulin pump", 1]]),
    }


def mylife(*events, titles="Tag;Datum;Uhrzeit;Ereignis;Wert;Einheit;Information;Notiz"):
    rows = (["Do.", f"{at:%d.%m.%y}", f"{at:%H:%M}", *cells, "Bolusvorschlag: 5.10 U", ""] for at, *cells in events)
    return {"diary.csv": text([titles.split(";"), *rows], ";")}


def mylife_beside_a_sensor():
    events = [(MEAL, "Bolus", "4,00", "U"), (MEAL, "Kohlenhydrate", 40, "g KH"), (PRICK, "Blutzucker", 150, "mg/dL")]
    events += [(START, "Kanüle füllen", "0,30", "U"), (INJECTION, "Lantus", 18, "U"), (PRICK, "Sport", 30, "min")]
    return mylife(*events) | {"a.csv": text([["time", "cgm"], *READINGS])}


LIBRE_READER_TITLES = {
    "Spanish": "ID;Hora;Tipo de registro;Histórico glucosa (mg/dL);Glucosa leída (mg/dL);"
    "Insulina de acción rápida sin valor numérico;Insulina de acción rápida (unidades);Alimentos sin valor numérico;"
    "Carbohidratos (gramos);Insulina de acción lenta sin valor numérico;Insulina de acción lenta (unidades);Notas;"
    "Glucosa de la tira (mg/dL)",
    "German": "ID;Uhrzeit;Art des Eintrags;Historische Glukose (mg/dL);Gescannte Glukose (mg/dL);"
    "Schnell wirkendes Insulin, nicht numerisch;Schnell wirkendes Insulin (Einheiten);Lebensmittel, nicht numerisch;"
    "Kohlenhydrate (Gramm);Lang wirkendes Insulin, nicht numerisch;Lang wirkendes Insulin (Einheiten);Notizen;"
    "Teststreifen-Blutzucker (mg/dL)",
}


def libre_reader(titles=LIBRE_READER_TITLES["Spanish"], encoding="cp1252"):
    def row(moment, cells):
        return [7, f"{moment:%Y/%m/%d %H:%M}", 1, *(cells.get(at, "") for at in range(3, 13))]

    rows = [row(at, {3: value}) for at, value in READINGS]
    rows += [row(MEAL, {4: 222, 6: 4, 8: 40}), row(PRICK, {12: 150}), row(INJECTION, {10: 18})]
    return {"a.txt": text([["Testperson"], titles.split(";"), *rows], "\t").decode().encode(encoding)}


def dexcom_studio():
    def times(moment):
        return [moment + timedelta(hours=9, minutes=3), moment]

    titles = ["PatientInfoField", "PatientInfoValue", "GlucoseInternalTime", "GlucoseDisplayTime", "GlucoseValue"]
    titles += ["MeterInternalTime", "MeterDisplayTime", "MeterValue", "EventTime", "EventType", "EventDescription"]
    beside = [
        [*times(PRICK), 150, MEAL, "Insulin", "Insulin 4.00 units"],
        ["", "", "", MEAL, "Carbs", "Carbs 40 grams"],
        ["", "", "", PRICK, "ExerciseLight", "Exercise Light (30 minutes)"],
        *[[""] * 6] * 21,
    ]
    rows = (["Id", 5, *times(at), value, *more] for (at, value), more in zip(READINGS, beside, strict=True))
    return {"a.txt": text([titles, *rows], "\t")}


def sibionics(encoding="gbk"):
    titles = ["血糖值(mg/dL)", "采集时间", "机构名称:Testperson", "姓名:Testperson", "设备名称:SN123"]
    return {
        "a.csv": text([titles, *([value, at, "", "", ""] for at, value in READINGS[::-1])]).decode().encode(encoding)
    }


def juggluco_ng():
    def entry(moment, *cells):
        return [1000 * epoch_s(moment), moment, "", "", "", "", "journal_entry", *cells]

    titles = "Timestamp Date Value RawValue Unit SensorSerial RecordType JournalType JournalTitle JournalAmount"
    titles += (
        " JournalGlucoseMgDl JournalInsulinPresetId PresetId PresetName PresetDurationMinutes PresetCountsTowardIob"
    )
    presets = [(1, "Fiasp", 300, "true"), (2, "Ночной", 1440, "false"), *((n, "a", 300, "true") for n in range(3, 12))]
    rows = [
        *([1000 * epoch_s(at), at, value, 222, "mg/dL", "SN123", "glucose"] for at, value in READINGS),
        entry(MEAL, "insulin", "Lunch", 4, 222, 1),
        entry(MEAL, "carbs", "Lunch", 40, 222),
        entry(PRICK, "fingerstick", "", "", 150),
        entry(PRICK, "activity", "Walk", 30),
        entry(INJECTION, "insulin", "Ночной", 18, 222, 2),
        *([0, *[""] * 5, "journal_insulin_preset", *[""] * 5, *preset] for preset in presets),
    ]
    return {"a.csv": text([titles.split(), *rows])}


def ordinary_rows():
    more = {0: ("", "", "", 1.2), 6: ("4 U", "Fiasp", "40 g", ""), 14: ("18", "NPH", "", "")}
    rows = (
        [at.isoformat(), str(value), *map(str, more.get(step, [""] * 4))] for step, (at, value) in enumerate(READINGS)
    )
    return [["time", "glc", "insulin", "insulin_type", "carbs", "basal_rate"], *rows]


def without(*names):
    return {name: total for name, total in EVERYTHING.items() if name not in names}


def in_greek(title):
    return "".join(chr(ord(char.lower()) + 848) if char.isalpha() else char for char in title.partition("(")[0]) + (
        f"({title.partition('(')[2]}" if "(" in title else ""
    )


GERMAN_CARELINK = (
    "Index;Datum;Zeit;BZ-Messwert (mg/dl);Basalrate (IE/h);Abgegebene Bolusmenge (IE);"
    "BolusExpert: KH-Eingabe (Gramm);Sensorglukose (mg/dl)"
)
FRENCH_CARELINK = (
    "Index;Date;Heure;Lecture de glycémie (mg/dl);Débit basal (U/h);Volume de bolus administré (U);"
    "Saisie de glucides (grammes);Glucose du capteur (mg/dl)"
)
NO_PEN = without("long_insulin_u")

# By name: a function that gives the files, the format that they are, and what they hold besides the readings.
EXPORTS = {
    "Glooko": (glooko, "Glooko", EVERYTHING),
    "Glooko in Greek letters": (lambda: glooko(in_greek, "%d/%m/%Y %H:%M", ","), "Glooko", EVERYTHING),
    "Tandem": (tandem, "Tandem Source", NO_PEN),
    "Tandem in one file": (tandem_in_one_file, "Tandem Source", NO_PEN),
    "Tidepool": (lambda: {"a.json": json.dumps(tidepool_records()).encode()}, "Tidepool", EVERYTHING),
    "Tidepool's workbook": (tidepool_workbook, "Tidepool", NO_PEN),
    "xDrip+": (lambda: {"a.csv": text(xdrip_rows(), ";")}, "xDrip+", without("basal_u")),
    "Juggluco": (juggluco, "Juggluco", without("basal_u")),
    "Apple Health": (apple_health, "Apple Health", EVERYTHING),
    "Nightscout's dump": (nightscout_dump, "Nightscout entries", EVERYTHING),
    "Nightscout's CSV": (
        lambda: {"a.csv": text([in_utc(at), 1000 * epoch_s(at), value, "Flat", "app"] for at, value in READINGS)},
        "Nightscout entries",
        {},
    ),
    "Shanghai": (lambda: {"a.xls": xls(shanghai_rows())}, "Shanghai", without("carbs_g")),
    "Jaeb": (jaeb, "Jaeb", {"bolus_u": 4, "basal_u": 2.3}),
    "CareLink in German": (lambda: carelink(GERMAN_CARELINK), "Medtronic CareLink", NO_PEN),
    "CareLink in French": (lambda: carelink(FRENCH_CARELINK), "Medtronic CareLink", NO_PEN),
    "Diasend": (diasend, "Diasend", NO_PEN),
    "Gluroo": (gluroo, "Gluroo", without("basal_u")),
    "t:connect": (tconnect, "Tandem t:connect", without("long_insulin_u", "fingerstick_mg_dl")),
    "YourLoops": (yourloops, "YourLoops", without("long_insulin_u", "fingerstick_mg_dl")),
    "mylife": (mylife_beside_a_sensor, "mylife", without("basal_u")),
    "Libre reader in Spanish": (libre_reader, "Libre reader", without("basal_u")),
    "Dexcom Studio": (dexcom_studio, "Dexcom Studio", without("basal_u", "long_insulin_u")),
    "Sibionics": (sibionics, "Sibionics", {}),
    "JugglucoNG": (juggluco_ng, "JugglucoNG", without("basal_u")),
    "a table": (lambda: {"a.csv": text(ordinary_rows())}, "table", without("fingerstick_mg_dl")),
}


def saved(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder
