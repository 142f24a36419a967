"""The exports of sensors, pumps and apps. Every sample here is made up."""

import numpy as np
import pytest

from glucofed import GlucofedError, inspect, read_patient
from glucofed.records.channels import Flag
from tests.support.records import flagged, json_file, noted, records, table

CLARITY = (
    "Index,Timestamp (YYYY-MM-DDThh:mm:ss),Event Type,Event Subtype,Patient Info,Device Info,Source,"
    "Glucose Value (mg/dL),Insulin Value (u),Carb Value (grams),Duration (hh:mm:ss),Rate,Transmitter Time,ID"
)
CLARITY_GERMAN = (
    "Index,Zeitstempel (JJJJ-MM-TTThh:mm:ss),Ereignisart,Ereignisunterart,Patient,Gerät,Quelle,"
    "Glukosewert (mg/dL),Insulinwert (IE),Kohlenhydratwert (Gramm),Dauer (hh:mm:ss),Rate,Transmitterzeit,Transmitter-ID"
)
LIBREVIEW = (
    "Device,Serial Number,Device Timestamp,Record Type,Historic Glucose mmol/L,Scan Glucose mmol/L,"
    "Non-numeric Rapid-Acting Insulin,Rapid-Acting Insulin (units),Non-numeric Food,Carbohydrates (grams),"
    "Carbohydrates (servings),Non-numeric Long-Acting Insulin,Long-Acting Insulin Value (units),Notes,"
    "Strip Glucose mmol/L,Ketone mmol/L,Meal Insulin (units),Correction Insulin (units),User Change Insulin (units)"
)
LIBREVIEW_GERMAN = (
    "Gerät,Nummer,Zeitpunkt,Typ,Verlauf mmol/L,Scan mmol/L,a,b,c,d,e,f,g,Notizen,Streifen mmol/L,Keton mmol/L,h,i,j"
)
CARELINK = (
    "Index;Date;Time;New Device Time;BG Reading (mg/dL);Basal Rate (U/h);Temp Basal Amount;Temp Basal Type;"
    "Temp Basal Duration (h:mm:ss);Bolus Type;Bolus Volume Selected (U);Bolus Volume Delivered (U);"
    "Bolus Duration (h:mm:ss);Suspend;BWZ Carb Input (grams);Sensor Glucose (mg/dL);Event Marker;Bolus Number;"
    "Bolus Source;Sensor Exception"
)
TEN_O_CLOCK_MS = 1_709_287_200_000


def values(timeline):
    return {channel.value: series.value.round(3).tolist() for channel, series in timeline.channels.items()}


def by_clock(timeline, channel):
    return {time[11:16]: value for time, value in records(timeline, channel).items()}


def assert_anonymous(timeline):
    assert not [word for word in ("Testperson", "1990", "SN123") if word in f"{timeline!r} {inspect(timeline)}"]


@pytest.mark.parametrize(("header", "low", "high"), [(CLARITY, "Low", "High"), (CLARITY_GERMAN, "Niedrig", "Hoch")])
def test_clarity(tmp_path_factory, header, low, high):
    rows = [
        "1,,LastName,,Testperson,,,,,,,,,",
        "2,,DateOfBirth,,1990-01-31,,,,,,,,,",
        "3,,Alert,High,,,SN123,250,,,,,,",
        "4,2024-03-01T10:00:00,EGV,,,,SN123,120,,,,,1,SN123",
        f"5,2024-03-01T10:05:00,EGV,{low},,,SN123,{low},,,,,2,SN123",
        f"6,2024-03-01T10:10:00,EGV,{high},,,SN123,{high},,,,,3,SN123",
        "7,2024-03-01T10:11:00,Calibration,,,,SN123,133,,,,,,",
        "8,2024-03-01T10:12:00,Insulin,Fast-Acting,,,SN123,,2.5,,,,,",
        "9,2024-03-01T10:13:00,Insulin,Long-Acting,,,SN123,,18,,,,,",
        "10,2024-03-01T10:14:00,Carbs,,,,SN123,,,30,,,,",
    ]
    timeline = read_patient(table(tmp_path_factory.mktemp("p") / "export", header, *rows))
    assert values(timeline) == {
        "glucose_mg_dl": [120, 40, 400],
        "fingerstick_mg_dl": [133],
        "bolus_u": [2.5],
        "long_insulin_u": [18],
        "carbs_g": [30],
    }
    assert (flagged(timeline, Flag.LOW), flagged(timeline, Flag.HIGH)) == (["10:05"], ["10:10"])
    assert list(noted(timeline, "skipped").values()) == [(2, 3, 4)]
    assert_anonymous(timeline)


@pytest.mark.parametrize("header", [LIBREVIEW, LIBREVIEW_GERMAN], ids=["English", "German"])
def test_libreview(tmp_path, header):
    cells = ["0,5,,,,,,,,,,,,,,", "0,HI,,,,,,,,,,,,,,", "1,,7,,,,,,,,,,,,,", "2,,,,,,,,,,,6,,,,", "3,,,,,,,,,,,,0.4,,,"]
    cells += [
        "4,,,,3,,,,,12,,,,,,",
        "4,,,,,,,,,,,,,2,1,-0.5",
        "5,,,,,,40,,,,Testperson,,,,,",
        "5,,,,,,,2,,,,,,,,",
        "5,,,,,1,,,,,,,,,,",
    ]
    rows = (f"Libre,SN123,13-03-2024 {10 + n}:00,{each}" for n, each in enumerate(cells))
    timeline = read_patient(table(tmp_path / "p.csv", "Report,Testperson", "Testperson,31-01-1990", header, *rows))
    assert values(timeline) == {
        "glucose_mg_dl": [90.08, 500],
        "fingerstick_mg_dl": [108.096],
        "bolus_u": [3, 2.5],
        "long_insulin_u": [12],
        "carbs_g": [40],
        "ketone_mmol_l": [0.4],
    }
    assert noted(timeline, "dropped") == {
        "a scan is not part of the sensor's history": (6,),
        "carbs are in servings of an unknown size": (12,),
        "a dose or meal was logged without an amount": (13,),
    }
    assert_anonymous(timeline)


def test_the_libre_readers_export_marks_a_change_of_its_clock(tmp_path):
    header = "ID\tTime\tRecord Type\tHistoric Glucose (mg/dL)\tScan Glucose (mg/dL)\tPrevious Time\tUpdated Time"
    rows = [
        f"1\t2024/06/01 {clock}\t0\t{100 + n}\t\t\t" for n, clock in enumerate(["10:00", "10:15", "10:40", "10:55"])
    ]
    change = "2\t2024/06/01 10:30\t6\t\t\t2024/06/01 10:20\t2024/06/01 10:30"
    timeline = read_patient(table(tmp_path / "p.txt", "Testperson", header, change, *rows))
    assert (timeline.files[0].format, flagged(timeline, Flag.CLOCK_JUMP)) == ("Libre reader", ["10:40"])


def carelink_row(clock, **cells):
    positions = {"bg": 4, "basal": 5, "temp": 6, "temp_type": 7, "temp_for": 8, "type": 9, "selected": 10, "given": 11}
    positions |= {
        "lasts": 12,
        "suspend": 13,
        "carbs": 14,
        "sensor": 15,
        "marker": 16,
        "number": 17,
        "source": 18,
        "why": 19,
    }
    row = ["1,0", "2024/03/01", f"{clock}:00", *[""] * 17]
    for name, cell in cells.items():
        row[positions[name]] = cell
    return ";".join(row)


def test_carelink(tmp_path):
    pump = [
        carelink_row("00:00", basal="1,000"),
        carelink_row("02:00", temp="150", temp_type="Percent", temp_for="1:00:00"),
        carelink_row("04:00", suspend="LOW_GLUCOSE_SUSPEND"),
        carelink_row("04:30", suspend="NORMAL_PUMPING"),
        carelink_row("06:00", type="Normal", given="0,2", source="CLOSED_LOOP_MICRO_BOLUS"),
        carelink_row("08:00", carbs="45,00", bg="130"),
        carelink_row("08:00", type="Normal", selected="4,0", number="7"),
        carelink_row("08:02", type="Normal", selected="4,0", given="3,5", number="7"),
        carelink_row("12:00", type="Square", selected="3,0", lasts="0:30:00", number="8"),
        carelink_row("12:10", type="Square", selected="3,0", given="1,0", lasts="0:10:00", number="8"),
        carelink_row("13:00", marker="Meal: 20,50grams"),
    ]
    sensor = [carelink_row("08:05", why="SG_BELOW_40"), carelink_row("08:00", sensor="55")]
    rule = "-------;Pump;SN123;-------"
    path = table(
        tmp_path / "p.csv",
        "Last Name;First Name",
        "Testperson;A",
        rule,
        CARELINK,
        *pump[::-1],
        "",
        rule,
        CARELINK,
        *sensor,
    )

    timeline = read_patient(path)

    basal = {"00:00": 1, "02:00": 1.5, "03:00": 1, "04:00": 0, "04:30": 1, "06:00": 2.4, "06:05": 1}
    assert by_clock(timeline, "basal_u_per_h") == basal
    assert by_clock(timeline, "bolus_u") == {"08:02": 3.5, "12:00": 0.5, "12:05": 0.5}
    assert by_clock(timeline, "carbs_g") == {"08:00": 45, "13:00": 20.5}
    assert by_clock(timeline, "glucose_mg_dl") == {"08:00": 55, "08:05": 40}
    assert by_clock(timeline, "fingerstick_mg_dl") == {"08:00": 130}
    assert_anonymous(timeline)


def entries(path, *sgvs, **more):
    rows = [{"type": "sgv", "date": TEN_O_CLOCK_MS + 300_000 * n, "sgv": sgv, **more} for n, sgv in enumerate(sgvs)]
    return json_file(path, rows[::-1])


def treatment(clock, event, **fields):
    return {"created_at": f"2024-03-01T{clock}:00.000Z", "eventType": event, "enteredBy": "Testperson", **fields}


def profile(path, zone, *rates):
    basal = [{"time": clock, "value": rate} for clock, rate in rates]
    store = {"Testperson": {"timezone": zone, "basal": basal}}
    return json_file(path, [{"startDate": "2024-01-01T00:00:00Z", "defaultProfile": "Testperson", "store": store}])


def test_nightscout_error_codes_are_not_glucose(tmp_path):
    timeline = read_patient(entries(tmp_path / "e.json", 120, 5, 38, 39, 401, utcOffset=120))
    assert by_clock(timeline, "glucose_mg_dl") == {"12:00": 120, "12:15": 39, "12:20": 401}
    assert (flagged(timeline, Flag.LOW), flagged(timeline, Flag.HIGH)) == (["12:15"], ["12:20"])
    assert noted(timeline, "dropped") == {"a value under 39 is an error code, not glucose": (3, 4)}


def test_nightscout_takes_local_time_from_its_profile_or_says_that_it_cannot(tmp_path):
    entries(tmp_path / "e.json", 120, utcOffset=0)
    assert "--timezone" in str(*read_patient(tmp_path).notes)
    profile(tmp_path / "p.json", "Asia/Tokyo", ("00:00", 1))
    timeline = read_patient(tmp_path)
    assert (list(records(timeline, "glucose_mg_dl")), timeline.notes) == (
        ["2024-03-01T19:00+09:00"],
        (),
    )
    assert_anonymous(timeline)


def test_a_reissued_temporary_basal_is_delivered_once(tmp_path):
    issues = [treatment(f"10:{minute:02}", "Temp Basal", absolute=1, duration=30) for minute in range(0, 60, 5)]
    timeline = read_patient(json_file(tmp_path / "t.json", issues[::-1]))
    basal = timeline["basal_u_per_h"]
    each_minute_s = basal.time_s[0] + 60 * np.arange(120)
    assert basal.held_at(each_minute_s[:60]).sum() / 60 == 1
    assert basal.held_at(each_minute_s).sum() == 85


def test_nightscout_treatments_override_the_profile(tmp_path):
    entries(tmp_path / "e.json", *range(100, 160))
    profile(tmp_path / "p.json", "Europe/Berlin", ("00:00", 1), ("12:00", "0.8"))
    treatments = [
        treatment("10:15", "Temp Basal", absolute=0, duration=30),
        treatment("10:50", "Temp Basal", percent=-50, duration=60),
        treatment("11:20", "Temp Basal", duration=0),
        treatment("12:00", "Suspend Pump"),
        treatment("12:10", "Resume Pump"),
        treatment("13:00", "Combo Bolus", insulin=1, enteredinsulin="4", splitExt="75", duration=15),
        treatment("14:00", "Meal Bolus", insulin=2, carbs=30, glucose=6, glucoseType="Finger", units="mmol"),
        treatment("14:10", "Correction Bolus", insulin=9, isValid=False),
        treatment("14:20", "Note", insulin=14, insulinInjections='[{"insulin": "Tresiba"}]'),
    ]
    json_file(tmp_path / "t.json", treatments)

    timeline = read_patient(tmp_path)

    basal = {"11:00": 1, "11:15": 0, "11:45": 1, "11:50": 0.5, "12:00": 0.4, "12:20": 0.8, "13:00": 0, "13:10": 0.8}
    assert by_clock(timeline, "basal_u_per_h") == basal
    assert by_clock(timeline, "bolus_u") == {"14:00": 2, "14:05": 1, "14:10": 1, "15:00": 2}
    assert [values(timeline)[each] for each in ("carbs_g", "long_insulin_u", "fingerstick_mg_dl")] == [
        [30],
        [14],
        [108.096],
    ]


@pytest.mark.parametrize("minute", [60_000, 1], ids=["milliseconds", "minutes"])
def test_tidepool(tmp_path, minute):
    def record(clock, kind, **fields):
        return {"time": f"2024-03-01T{clock}:00Z", "timezoneOffset": -300, "deviceId": "SN123", "type": kind, **fields}

    rows = [
        record("15:00", "cbg", value=5, units="mmol/L"),
        record("15:05", "cbg", value=39, units="mg/dL", annotations=[{"code": "bg/out-of-range", "value": "low"}]),
        record("15:10", "cbg"),
        record("15:11", "smbg", value=6, units="mmol/L"),
        record("15:12", "smbg", value=7, units="mmol/L", subType="scanned"),
        record("15:00", "basal", deliveryType="scheduled", rate=1, duration=30 * minute),
        record("15:30", "basal", deliveryType="suspend", duration=30 * minute),
        record("16:00", "basal", deliveryType="temp", rate=1, duration=60 * minute),
        record("16:00", "bolus", subType="dual/square", normal=2, extended=1.2, duration=12 * minute),
        record("16:00", "wizard", carbInput=50, bolus="an id"),
        record("16:30", "food", nutrition={"carbohydrate": {"net": 15, "units": "grams"}}),
    ]
    timeline = read_patient(json_file(tmp_path / "p.json", rows))
    assert by_clock(timeline, "glucose_mg_dl") == {"10:00": 90.08, "10:05": 39}
    assert by_clock(timeline, "basal_u_per_h") == {"10:00": 1, "10:30": 0, "11:00": 1, "12:00": 0}
    assert by_clock(timeline, "bolus_u") == {"11:00": 2.5, "11:05": 0.5, "11:10": 0.2}
    assert [values(timeline)[each] for each in ("carbs_g", "fingerstick_mg_dl")] == [[50, 15], [108.096]]
    assert (flagged(timeline, Flag.LOW), list(noted(timeline, "dropped").values())) == (["10:05"], [(5,), (3,)])
    assert_anonymous(timeline)


def test_mysugr(tmp_path):
    header = (
        "Date,Time,Blood Sugar Measurement (mg/dL),Insulin Injection Units (Pen),Basal Injection Units,"
        'Insulin (Meal),Insulin (Correction),"Meal Carbohydrates (Exchanges, Factor 12)",Note'
    )
    rows = ['"Mar 1, 2024",12:10:00 AM,140,5,,4,1,2.5,"Testperson,\nagain"', '"Mar 1, 2024",1:00:00 PM,,,16,,2,,']
    timeline = read_patient(table(tmp_path / "p.csv", header, *rows))
    assert values(timeline) == {"fingerstick_mg_dl": [140], "bolus_u": [5, 2], "long_insulin_u": [16], "carbs_g": [30]}
    assert list(by_clock(timeline, "bolus_u")) == ["00:10", "13:00"]


def test_a_mysugr_meal_described_by_its_glycaemic_index_has_a_load(tmp_path):
    header = 'Date,Time,Blood Sugar Measurement (mg/dL),"Meal Carbohydrates (Grams, Factor 1)",Meal Descriptions'
    rows = [f'"Mar 1, 2024",{hour}:00:00 PM,,40,{text}' for hour, text in enumerate(["Low", " very high", "Soup"], 1)]
    assert values(read_patient(table(tmp_path / "p.csv", header, *rows))) == {
        "carbs_g": [40] * 3,
        "glycaemic_load_g": [6, 38],
    }


def fitbit(path, values_by_time):
    return json_file(path, [{"dateTime": time, "value": value} for time, value in values_by_time.items()])


def test_fitbit_gives_calories_in_local_time_and_the_rest_in_utc(tmp_path):
    table(tmp_path / "sensor.csv", "time,glucose", "2024-03-01 10:00,100")
    fitbit(tmp_path / "calories-2024-03-01.json", {"03/01/24 10:00:00": "1.5"})
    fitbit(tmp_path / "distance-2024-03-01.json", {"03/01/24 09:00:00": "2500"})
    fitbit(tmp_path / "steps-2024-03-01.json", {"03/01/24 09:00:00": "30"})

    unplaced = read_patient(tmp_path)
    assert list(values(unplaced)) == ["glucose_mg_dl", "calories_kcal"]
    assert "--timezone" in str(*noted(unplaced, "warning"))

    expected = {"steps": {"10:01": 30}, "calories_kcal": {"10:01": 1.5}, "distance_m": {"10:01": 25}}
    in_zone = read_patient(tmp_path, timezone="Europe/Prague")
    assert {channel: by_clock(in_zone, channel) for channel in expected} == expected

    # A whole day of heart rates shows the offset.
    fitbit(
        tmp_path / "heart_rate-2024-03-01.json", {"02/29/24 23:00:04": {"bpm": 60}, "03/01/24 22:59:55": {"bpm": 70}}
    )
    inferred = read_patient(tmp_path)
    assert {channel: by_clock(inferred, channel) for channel in expected} == expected
    assert by_clock(inferred, "heart_rate_bpm") == {"00:00": 60, "23:59": 70}


def test_a_renamed_fitbit_file_is_not_guessed_at(tmp_path):
    with pytest.raises(GlucofedError, match="does not say what its values are"):
        read_patient(fitbit(tmp_path / "altitude.json", {"03/01/24 09:00:00": "30"}))


def test_an_error_never_quotes_a_cell(tmp_path):
    with pytest.raises(GlucofedError, match="of the form 'xxxxxxxxxx 9999'"):
        read_patient(table(tmp_path / "p.csv", "time,glucose", "2024-03-01 10:00,Testperson 1990"))
