"""The public samples, against counts made without glucofed's readers."""

import csv
import json
from datetime import datetime
from functools import cache

import numpy as np
import pandas as pd
import pytest

from glucofed import inspect, read_cohort, read_patient, write_plain_table
from glucofed.features.split import split_in_time
from tests.support.paths import COHORTS, EXPORTS, needs_public_data
from tests.support.records import assert_same_timeline

pytestmark = [needs_public_data, pytest.mark.slow]
DIARY = COHORTS / "libre-diary/patient-1"


@cache
def cohort(path):
    found = read_cohort(path)
    assert not found.left_out
    return found.timelines


def rows(path, delimiter=","):
    return list(csv.reader(path.read_text("utf-8-sig").splitlines(), delimiter=delimiter))


def assert_holds(series, values, scale=1):
    values = [float(str(value).replace("Low", "40").replace(",", ".")) * scale for value in values]
    assert (len(series), series.value.sum()) == (len(values), pytest.approx(sum(values)))


@pytest.mark.parametrize(
    ("name", "delimiter", "scale"),
    [("clarity-mgdl.csv", ",", 1), ("clarity-mmol.csv", ",", 18.016), ("clarity-tabs.txt", "\t", 1)],
)
def test_clarity(name, delimiter, scale):
    timeline, table = read_patient(EXPORTS / name), rows(EXPORTS / name, delimiter)
    assert_holds(timeline.glucose, [row[7] for row in table if row[2] == "EGV"], scale)
    assert_holds(timeline["fingerstick_mg_dl"], [row[7] for row in table if row[2] == "Calibration"], scale)
    for channel, subtype in (("bolus_u", "Fast-Acting"), ("long_insulin_u", "Long-Acting")):
        assert timeline[channel].value.sum() == sum(float(row[8]) for row in table if row[3] == subtype)


@pytest.mark.parametrize(
    ("name", "first", "column"), [("libreview-day-first.csv", 2, 4), ("libreview-resaved.csv", 3, 2)]
)
def test_libreview(name, first, column):
    assert_holds(
        read_patient(EXPORTS / name).glucose, [row[column] for row in rows(EXPORTS / name)[first:] if row[column]]
    )


def test_carelink():
    timeline = cohort(EXPORTS)["carelink"]
    table = {tuple(row[1:]) for row in rows(EXPORTS / "carelink.csv", ";") if len(row) > 40 and row[0] != "Index"}
    assert_holds(timeline.glucose, [row[30] for row in table if row[30]])
    assert_holds(timeline["fingerstick_mg_dl"], [row[3] for row in table if row[3]])
    for channel, word in (("bolus_u", "Insulin: "), ("carbs_g", "Meal: ")):
        assert_holds(
            timeline[channel], [row[32][len(word) :].removesuffix("grams") for row in table if word in row[32]]
        )


def test_nightscout():
    timeline = cohort(EXPORTS)["nightscout"]
    entries, treatments = (
        json.loads((EXPORTS / f"nightscout/{name}.json").read_text()) for name in ("entries", "treatments")
    )
    assert_holds(timeline.glucose, [entry["sgv"] for entry in entries if entry["sgv"] >= 39])
    assert_holds(timeline["bolus_u"], [each["insulin"] for each in treatments if each["insulin"]])
    assert_holds(timeline["carbs_g"], [each["carbs"] for each in treatments if each["carbs"]])

    # The basal rate second by second: the profile on Moscow's clock, painted over by each temporary rate in turn.
    basal = timeline["basal_u_per_h"]
    second_s = np.arange(basal.time_s[0], basal.time_s[-1])
    scheduled = np.array([1, 1.3, 1.5, 1.2, 1.2, 1, 1, 1])[(second_s // 10_800 + 1) % 8]
    rate = scheduled.copy()
    for each in sorted(
        (each for each in treatments if each["eventType"] == "Temp Basal"), key=lambda each: each["created_at"]
    ):
        start = int(datetime.fromisoformat(each["created_at"]).timestamp()) - second_s[0]
        rate[start:] = scheduled[start:]
        rate[start : start + round(60 * each["duration"])] = each["absolute"]
    assert basal.held_at(second_s).sum() / 3600 == pytest.approx(rate.sum() / 3600, abs=0.01)


def test_tidepool():
    timeline, data = cohort(EXPORTS)["tidepool"], pd.read_json(EXPORTS / "tidepool.json")
    assert_holds(timeline.glucose, data[data.type == "cbg"].value.dropna(), 18.016)
    expected = {
        "bolus_u": data.normal.sum() + data.extended.sum(),
        "carbs_g": data.carbInput.sum(),
        "basal_u": (data.rate * data.duration).sum() / 3_600_000,
    }
    assert inspect(timeline)["totals"] == pytest.approx(expected, rel=1e-3)


def test_libre_diary():
    timeline = cohort(DIARY.parent)["patient-1"]
    start_s, end_s = (timeline.to_seconds(datetime(*day)) for day in ((2021, 12, 1), (2022, 4, 8)))
    glucose = timeline.glucose.value[(timeline.glucose.time_s >= start_s) & (timeline.glucose.time_s < end_s)]
    assert (len(glucose), round(glucose.mean(), 2)) == (11_970, 137.69)

    # While both were kept, each day's total lies between the larger log's and what doubling anything would give.
    reader = pd.concat(pd.read_csv(file, sep="\t", parse_dates=["Time"]) for file in (DIARY / "reader").iterdir())
    diary = pd.read_csv(next((DIARY / "mysugr").iterdir()))
    diary["Time"] = pd.to_datetime(diary.Date + " " + diary.Time, format="%b %d, %Y %I:%M:%S %p")
    diary["Bolus"] = diary[["Insulin (Meal)", "Insulin (Correction)"]].sum(axis="columns")
    for channel, titles in {
        "bolus_u": ("Rapid-Acting Insulin (units)", "Bolus"),
        "long_insulin_u": ("Long-Acting Insulin (units)", "Basal Injection Units"),
        "carbs_g": ("Carbohydrates (grams)", "Meal Carbohydrates (Grams, Factor 1)"),
    }.items():
        one, other = (
            log[log[title] > 0][["Time", title]].drop_duplicates().to_numpy()
            for log, title in zip((reader, diary), titles, strict=True)
        )
        twice = sum(
            amount
            for time, amount in one
            if any(a == amount and abs(t - time) <= pd.Timedelta("30min") for t, a in other)
        )
        assert twice > 0
        assert timeline[channel].value.sum() == pytest.approx(
            one[:, 1].sum() + other[:, 1].sum() - twice, abs=30 * (channel == "carbs_g")
        )

    for channel, name, scale in (("calories_kcal", "calories", 1), ("distance_m", "distance", 0.01)):
        minutes = [row for file in (DIARY / "fitbit").glob(f"{name}*") for row in json.loads(file.read_text())]
        assert timeline[channel].value.sum() == pytest.approx(scale * sum(float(row["value"]) for row in minutes))


def test_d1namo():
    glucose, insulin = (pd.read_csv(next((COHORTS / "d1namo").glob(f"*{name}.csv"))) for name in ("glucose", "insulin"))
    timelines = cohort(COHORTS / "d1namo")
    assert sum(len(timeline["fingerstick_mg_dl"]) for timeline in timelines.values()) == 166
    for patient, own in glucose[glucose.type == "cgm"].groupby("patient"):
        assert_holds(timelines[str(patient)].glucose, own.glucose, 18.016)
        assert timelines[str(patient)]["bolus_u"].value.sum() == pytest.approx(
            insulin[insulin.patient == patient].fast_insulin.sum()
        )


@pytest.mark.parametrize("name", ["HUPA0001P", "HUPA0002P", "HUPA0003P", "HUPA0017P"])
def test_hupa_ucm(name):
    timeline, data = cohort(COHORTS / "hupa-ucm")[name], pd.read_csv(COHORTS / f"hupa-ucm/{name}.csv", sep=";")
    # The sensors gave whole numbers, every 5 minutes for the first person and every 15 for the others.
    assert (timeline.glucose.value % 1 == 0).all()
    assert 0.85 < len(timeline.glucose) / len(data) * (1 if name == "HUPA0001P" else 3) <= 1
    report = inspect(timeline)
    assert report["totals"]["bolus_u"] == pytest.approx(data.bolus_volume_delivered.clip(lower=0).sum())
    assert report["totals"]["basal_u"] == pytest.approx(data.basal_rate[:-1].sum())
    assert ("servings" in str(report["warnings"])) == (name != "HUPA0002P")


def test_t1d_uom_gives_the_reference_test_points():
    tests = [split_in_time(timeline).test for timeline in cohort(COHORTS / "t1d-uom").values()]
    errors = [windows.actual_at(np.array([30]))[:, 0] - windows.now_mg_dl for windows in tests]
    assert (len(tests), sum(np.isfinite(error).sum() for error in errors)) == (17, 63_734)
    assert np.mean([np.sqrt(np.nanmean(error**2)) for error in errors]) == pytest.approx(25.71, abs=0.005)


def test_azt1d_counts_no_bolus_twice():
    timelines = cohort(COHORTS / "azt1d").values()
    assert [len(timeline["bolus_u"]) for timeline in timelines] == [531, 397, 515, 478, 396, 177, 714, 343]
    assert max(timeline["basal_u_per_h"].value.max() for timeline in timelines) < 7


@pytest.mark.parametrize(
    "path",
    [EXPORTS, *(COHORTS / name for name in ("libre-diary", "hupa-ucm", "d1namo", "azt1d", "t1d-uom"))],
    ids=lambda path: path.name,
)
def test_every_sample_converts_and_reads_back_the_same(path, tmp_path):
    write_plain_table(cohort(path).values(), tmp_path / "all.csv")
    again = read_cohort(tmp_path / "all.csv").timelines
    assert again.keys() == cohort(path).keys()
    for name, timeline in again.items():
        assert_same_timeline(timeline, cohort(path)[name])
