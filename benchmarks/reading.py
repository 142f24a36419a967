"""How long one and ten years of 5-minute readings take to read, in the most common formats."""

import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from glucofed.records.cohort import read_patient
from glucofed.utils.terminal import print_table

READINGS_PER_YEAR = 365 * 288
REPEATS = 5
LOST = "Readings were lost, so the time would mean nothing."
READ_ONE = """
import re, sys, time
from glucofed import read_patient
start_s = time.perf_counter()
count = len(read_patient(sys.argv[1]).glucose)
print(count, time.perf_counter() - start_s, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""

Writer = Callable[["pd.Series[int]", Path], None]


def time_reading() -> None:
    rows = []
    writers = {"plain table": _plain, "Clarity": _clarity, "LibreView": _libre, "Nightscout": _json}
    for name, write in (writers | {"Tandem, with basal doses": _tandem, "JugglucoNG": _juggluco_ng}).items():
        with tempfile.TemporaryDirectory() as folder:
            one, ten = (_timer(write, years, Path(folder) / f"export-{years}") for years in (1, 10))
            # The two sizes take turns of equal length, so that changes in the machine's speed affect both alike.
            one_s, ten_s = np.mean([(one.timeit(10) / 10, ten.timeit(1)) for _ in range(REPEATS)], axis=0)
        rows.append([name, f"{one_s:.2f}", f"{ten_s:.2f}", f"{ten_s / one_s:.1f}"])
    print_table(["Synthetic file", "1 year, s", "10 years, s", "Ratio"], rows)
    _time_apple_health()


def _time_apple_health() -> None:
    """A year of readings among ever more heart rates, each read by a fresh process that reports its peak memory."""
    record = '<Record type="HKQuantityTypeIdentifier{}" unit="{}" startDate="{} +0100" value="{}"/>\n'.format
    heart_rate, readings, rows = record("HeartRate", "count/min", "2015-01-01 00:00:00", 70), _readings(1), []
    for size_mb in (100, 1000):
        others = heart_rate * (size_mb * 2**20 // len(readings) // len(heart_rate))
        with tempfile.NamedTemporaryFile("w") as file:
            file.write("<HealthData>\n")
            file.writelines(others + record("BloodGlucose", "mg/dL", *each) for each in readings.items())
            print("</HealthData>", file=file, flush=True)
            result = subprocess.run([sys.executable, "-c", READ_ONE, file.name], capture_output=True, check=True)
            count, seconds, peak_kb = result.stdout.split()
            if int(count) != len(readings):
                raise RuntimeError(LOST)
            rows.append([f"{file.tell() / 2**20:,.0f}", f"{float(seconds):.1f}", f"{int(peak_kb) / 1024:.0f}"])
    print_table(["Synthetic Apple Health export, MB", "Time, s", "Peak memory, MB"], rows)


def _readings(years: int) -> "pd.Series[int]":
    steps = np.arange(years * READINGS_PER_YEAR)
    glucose = 160 + 80 * np.sin(steps / 40) + np.random.default_rng(0).normal(0, 3, len(steps))
    return pd.Series(glucose.round().astype(int), pd.date_range("2015-01-01", periods=len(steps), freq="5min"))


def _timer(write: Writer, years: int, file: Path) -> timeit.Timer:
    readings = _readings(years)
    write(readings, file)

    def read() -> None:
        if len(read_patient(file).glucose) != len(readings):
            raise RuntimeError(LOST)

    return timeit.Timer(read)


def _plain(readings: "pd.Series[int]", file: Path) -> None:
    readings.rename("glucose_mg_dl").to_csv(file, index_label="time")


def _clarity(readings: "pd.Series[int]", file: Path) -> None:
    columns = {
        "Timestamp (YYYY-MM-DDThh:mm:ss)": pd.DatetimeIndex(readings.index).strftime("%Y-%m-%dT%H:%M:%S"),
        "Event Type": "EGV",
        **dict.fromkeys(["Event Subtype", "Patient Info", "Device Info"], ""),
        "Source Device ID": "Android G6",
        "Glucose Value (mg/dL)": readings.to_numpy(),
        **dict.fromkeys(["Insulin Value (u)", "Carb Value (grams)", "Duration (hh:mm:ss)", "Rate of Change"], ""),
        "Transmitter Time (Long Integer)": 300 * np.arange(len(readings)),
    }
    pd.DataFrame(columns).to_csv(file, index_label="Index")


def _libre(readings: "pd.Series[int]", file: Path) -> None:
    columns = {
        "Device": "FreeStyle Libre 3",
        "Serial Number": "0000",
        "Device Timestamp": pd.DatetimeIndex(readings.index).strftime("%m-%d-%Y %I:%M %p"),
        "Record Type": 0,
        "Historic Glucose mg/dL": readings.to_numpy(),
        **dict.fromkeys(["Scan Glucose mg/dL", "Rapid-Acting Insulin (units)", "Carbohydrates (grams)", "Notes"], ""),
    }
    pd.DataFrame(columns).to_csv(file, index=False)


def _json(readings: "pd.Series[int]", file: Path) -> None:
    date_ms = readings.index.to_numpy("datetime64[ms]").astype(np.int64)
    entries = pd.DataFrame({"type": "sgv", "sgv": readings.to_numpy(), "date": date_ms, "direction": "Flat"})
    entries[::-1].to_json(file, orient="records")


def _juggluco_ng(readings: "pd.Series[int]", file: Path) -> None:
    time_ms = readings.index.to_numpy("datetime64[ms]").astype(np.int64)
    columns = {
        "Timestamp": time_ms,
        "Date": readings.index,
        **dict.fromkeys(["Value", "RawValue"], readings.to_numpy()),
    }
    pd.DataFrame(columns | {"Unit": "mg/dL", "SensorSerial": "0000", "RecordType": "glucose"}).to_csv(file, index=False)


def _tandem(readings: "pd.Series[int]", file: Path) -> None:
    table = pd.DataFrame({"Serial Number": "0000", "Event Date Time": readings.index, "Description": "EGV"})
    columns = {"Readings (mg/dL)": readings.to_numpy(), "Commanded Basal Dose": readings.to_numpy() / 2000}
    file.write_text("\n".join(table.assign(**{title: columns[title]}).to_csv(index=False) for title in columns))
