"""Generated input for the readers: made-up exports, damaged in ways that a case's number fixes."""

import io
import json
import random
import re
import zipfile
from functools import cache

from tests.shared.records.test_devices import CARELINK, CLARITY, LIBREVIEW, carelink_row, treatment
from tests.support import exports

ODD_CELLS = (
    *("", " ", "0", "-1", "-0", "1e99", "1e-99", "9" * 30, "0.0000001", "38.0", "400", "1,5", "1.000,5", "NaN", "inf"),
    *(
        "Low",
        "HI",
        "4 U",
        "5 mmol/L",
        "mmol",
        "true",
        "null",
        "[]",
        "{}",
        '"',
        "\0",
        "\ud83d",
        "é" * 300,
        "²",
        "٣",
        "İ",
    ),
    *("1970-01-01T00:00:00Z", "9999-12-31 23:59", "0001-01-01 00:00", "2024-10-27 02:30", "2024-03-31 02:30"),
    *("03/04/24", "24:00", "2024-06-20T08:00:00+14:00", "1718863200000", "45463.33", "72:00:00", "4320", "259200000"),
    *("Lantus", "NovoMix 30", "basal", "suspend", "exchanges", "Temp Basal", "Profile Switch", "Combo Bolus", "GMT+14"),
    *("1.718863200317e+12", "1.72E+12", "Thu Jun 20 08:00:00 GMT+02:00 2024", "Prime", "Combination", "U/h", "BE"),
    *(
        "CLOSED_LOOP_AUTO_INSULIN",
        "CLOSED_LOOP_MICRO_BOLUS",
        "Square",
        "Percent",
        "wizard",
        "insulin",
        "1999-01-01 00:00",
    ),
)
ODD_VALUES = (*ODD_CELLS, None, True, 0, -5, 1e308, 10**40, 0.5, 60_000, [], {}, [None], [{}], {"$date": {}}, [[[1]]])
OPTIONS = (
    *[{}] * 4,
    {"timezone": "Europe/Berlin"},
    {"timezone": "Australia/Lord_Howe", "date_order": "month-first"},
    {"units": "mmol/L"},
    {"columns": {"glucose": "value"}},
)
CELL = re.compile(rb'[^,;\t|\n"<>]+')


@cache
def samples():
    schedule = {"timezone": "Europe/Berlin", "basal": [{"time": "00:00", "value": 1}, {"time": "09:00", "value": 2}]}
    treatments = [
        treatment("06:10", "Temp Basal", duration=30, percent=50, amount=0.4, absolute=1, rate=1),
        treatment("06:20", "Suspend Pump"),
        treatment("06:25", "Resume Pump"),
        treatment(
            "06:30", "Profile Switch", profile="a", percentage=120, timeshift=1, duration=60, profileJson=schedule
        ),
        treatment("06:40", "Combo Bolus", insulin=1, enteredinsulin=4, splitExt=75, duration=60, carbs=30),
        treatment("06:50", "Carb Correction", carbs=-10, duration=3_600_000),
        treatment("07:00", "<none>", insulin=9, insulinInjections=[{"insulin": "NPH", "units": 9}], notes="Fiasp"),
    ]
    profile = [{"startDate": "2024-01-01T00:00:00Z", "defaultProfile": "a", "store": {"a": schedule}}]
    pump = [
        carelink_row("00:00", basal="1", given="12", source="CLOSED_LOOP_AUTO_INSULIN"),
        carelink_row("02:00", temp="150", temp_type="Percent", temp_for="1:00:00", sensor="100"),
        carelink_row("04:00", suspend="USER_SUSPEND", marker="Insulin: 2", bg="90"),
        carelink_row("12:00", type="Square", given="3", lasts="0:30:00", number="8", carbs="20"),
    ]
    clarity = (f"1,{at.isoformat()},EGV,,,,a,{value},2,30,,,1,a" for at, value in exports.READINGS)
    libre = (f"a,b,{at:%d-%m-%Y %H:%M},0,{value / 18:.1f},,,2,,30,,,9,,5,,,," for at, value in exports.READINGS)
    ohio = "".join(f'<event ts="{at:%d-%m-%Y %H:%M:%S}" value="{value}"/>' for at, value in exports.READINGS)
    hupa = (f"{at},{value / 3},0.1,1,2" for at, value in exports.READINGS)
    texts = [
        {"t.json": json.dumps(treatments), "p.json": json.dumps(profile)},
        {"a.csv": "\n".join([CARELINK, *pump])},
        {"a.csv": "\n".join([CLARITY, *clarity])},
        {"a.csv": "\n".join([LIBREVIEW, *libre])},
        {"a.csv": "\n".join(["time,glucose,basal_rate,bolus_volume_delivered,carb_input", *hupa])},
        {"a.xml": f'<patient id="1"><glucose_level>{ohio}</glucose_level></patient>'},
        {"a.csv": "basal_ts,basal_dose,insulin_kind\n20/06/2024 08:00,1,R\n20/06/2024 09:00,12,L\n"},
        {"a.csv": "EventDateTime,Basal,TotalBolusInsulinDelivered,CarbSize,CGM\n2024-06-20 08:00,825,4,45,120\n"},
        {"a.csv": "Date,Time,Blood Sugar Measurement (mg/dL),Insulin (Meal),Timezone\n2024-06-20,8:00,140,4,GMT+2\n"},
        {"a.json": '{"date":1.718863200317e+12,"dateString":"Thu Jun 20 08:00:00 GMT+02:00 2024","sgv":100}'},
        {"steps-2024-06-20.json": '[{"dateTime": "06/20/24 06:00:00", "value": "30"}]'},
    ]
    rows = exports.ordinary_rows()
    return [
        *(files() for files, _, _ in exports.EXPORTS.values()),
        *({name: text.encode() for name, text in files.items()} for files in texts),
        *({"a.dat": pack(rows)} for pack in (exports.xlsx, exports.xls, exports.ods, exports.rows_as_parquet)),
        {"a.csv": exports.text(exports.shanghai_rows())},
    ]


def case(number):
    """A patient's files by name, and the options with which to read them."""
    rng = random.Random(number)
    files = dict(rng.choice(samples()))
    if rng.random() < 0.25:
        files |= {f"more/{name}": data for name, data in rng.choice(samples()).items()}
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        name = rng.choice(list(files))
        files[name] = _damaged(files[name], rng)
    if rng.random() < 0.1:
        files = {f"{name}.gz": _sometimes_damaged(exports.gzipped(data), rng) for name, data in files.items()}
    if rng.random() < 0.1:
        files = {"a.zip": _sometimes_damaged(exports.zipped(files), rng)}
    return files, rng.choice(OPTIONS)


def _sometimes_damaged(data, rng):
    return _with_other_bytes(data, rng) if rng.random() < 0.5 else data


def _damaged(data, rng):
    try:
        if data.startswith(b"PK") and rng.random() < 0.8:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                parts = {name: archive.read(name) for name in archive.namelist()}
            name = rng.choice(list(parts))
            return exports.zipped(parts | {name: _damaged(parts[name], rng)})
        if data[:1] in (b"[", b"{") and rng.random() < 0.8:
            values = [json.loads(line) for line in data.splitlines()]
            return "\n".join(map(json.dumps, _with_other_value(values, rng))).encode()
    except Exception:  # An earlier step has damaged it already.
        pass
    return rng.choice([_with_other_cell] * 4 + [_with_other_lines] * 2 + [_with_other_bytes])(data, rng)


def _with_other_value(value, rng):
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    goes_deeper = isinstance(value[key], dict | list) and value[key] and rng.random() < 0.9
    value[key] = _with_other_value(value[key], rng) if goes_deeper else rng.choice(ODD_VALUES)
    return value


def _with_other_cell(data, rng):
    if not (cells := list(CELL.finditer(data))):
        return data
    cell = rng.choice(cells)
    other = rng.choice(ODD_CELLS).encode(errors="surrogatepass") if rng.random() < 0.8 else rng.choice(cells)[0]
    if rng.random() < 0.2:
        return data.replace(cell[0], other)
    return data[: cell.start()] + other + data[cell.end() :]


def _with_other_lines(data, rng):
    lines = data.splitlines(keepends=True) or [b""]
    first, last = sorted(rng.randrange(len(lines) + 1) for _ in range(2))
    some = lines[first:last]
    repeats = min(rng.choice([2, 2, 2, 300]), 2**20 // (sum(map(len, some)) + 1))
    other = rng.choice([[], some[::-1], some * repeats, rng.sample(some, len(some)), [b"\n" * 30], lines[:1]])
    return b"".join([*lines[:first], *other, *lines[last:]])


def _with_other_bytes(data, rng):
    at, noise = rng.randrange(len(data) + 1), rng.randbytes(rng.choice([1, 1, 4, 50]))
    overwritten = data[:at] + noise + data[at + len(noise) :]
    return rng.choice([overwritten] * 3 + [data[:at], data[at:], data[:at] + noise + data[at:], noise])
