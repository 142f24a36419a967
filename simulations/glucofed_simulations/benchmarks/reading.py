"""How long one and ten years of 5-minute readings take to read, in the most common formats."""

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

Writer = Callable[["pd.Series[int]", Path], None]


def time_reading() -> None:
    rows = []
    for name, write in {"plain table": _plain, "Clarity": _clarity, "LibreView": _libre, "Nightscout": _json}.items():
        with tempfile.TemporaryDirectory() as folder:
            one, ten = (_timer(write, years, Path(folder) / f"export-{years}") for years in (1, 10))
            # The two sizes take turns of equal length, so that changes in the machine's speed affect both alike.
            one_s, ten_s = np.mean([(one.timeit(10) / 10, ten.timeit(1)) for _ in range(REPEATS)], axis=0)
        rows.append([name, f"{one_s:.2f}", f"{ten_s:.2f}", f"{ten_s / one_s:.1f}"])
    print_table(["Synthetic file", "1 year, s", "10 years, s", "Ratio"], rows)


def _timer(write: Writer, years: int, file: Path) -> timeit.Timer:
    steps = np.arange(years * READINGS_PER_YEAR)
    glucose = 160 + 80 * np.sin(steps / 40) + np.random.default_rng(0).normal(0, 3, len(steps))
    readings = pd.Series(glucose.round().astype(int), pd.date_range("2015-01-01", periods=len(steps), freq="5min"))
    write(readings, file)

    def read() -> None:
        if len(read_patient(file).glucose) != len(readings):
            raise RuntimeError("Readings were lost, so the time would mean nothing.")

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
